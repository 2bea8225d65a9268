//go:build e2e

package e2e

import (
	"context"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

var (
	codeBlock = regexp.MustCompile("(?ms)^```(sh|console)\n(.*?)^```$")
	prompt    = regexp.MustCompile(`(?m)^\$ (.*)$`)
	// example is a line that a reader has to fill in.
	example = regexp.MustCompile(`(?m)^([A-Z_]+)=.*$`)
)

// guide runs the code blocks of a page in docs/guides, in order. The test fails unless all are run.
type guide struct {
	blocks []string
	// dir stands for the reader's checkout.
	dir string
}

func openGuide(t *testing.T, name string) *guide {
	c, g := driver(t), &guide{dir: t.TempDir()}
	text, err := os.ReadFile("docs/guides/" + name + ".md")
	for _, block := range codeBlock.FindAllStringSubmatch(c.must(string(text), err), -1) {
		script := block[2]
		if block[1] == "console" {
			script = ""
			for _, line := range prompt.FindAllStringSubmatch(block[2], -1) {
				script += line[1] + "\n"
			}
		}
		g.blocks = append(g.blocks, example.ReplaceAllString(script, `: "$$$1"`))
	}
	for _, dir := range []string{"deploy", "examples"} {
		c.must("", os.Symlink(c.must(filepath.Abs(dir)), filepath.Join(g.dir, dir)))
	}
	t.Cleanup(func() {
		if len(g.blocks) > 0 && !t.Failed() {
			t.Errorf("these blocks of the guide %s have not run: %q", name, g.blocks)
		}
	})
	return g
}

// next runs a block in a client's namespace, and answers yes to its questions. Each of variables is NAME=VALUE.
func (g *guide) next(c client, variables ...string) string {
	c.Helper()
	if len(g.blocks) == 0 {
		c.Fatal("the guide has no more blocks")
	}
	script, config := g.blocks[0], filepath.Join(g.dir, "kubeconfig")
	g.blocks = g.blocks[1:]
	c.must("", os.WriteFile(config, []byte(c.kubectl("config", "view", "--raw", "--flatten")), 0o600))
	c.must(lab.Command(c.Context(), "", "kubectl", "--kubeconfig", config, "config", "set-context", "--current", "--namespace", c.namespace))
	c.must("", os.WriteFile(filepath.Join(g.dir, "block"), []byte(script), 0o600))
	c.must("", os.WriteFile(filepath.Join(g.dir, "variables"), []byte(strings.Join(variables, "\n")), 0o600))
	ctx, cancel := context.WithTimeout(c.Context(), lab.Patience)
	defer cancel()
	out := c.must(lab.Command(ctx, "y\n", "env", "--chdir", g.dir, "KUBECONFIG="+config, "bash", "-aeuo", "pipefail", "-c", ". ./variables; . ./block"))
	c.Logf("%s\n%s", script, out)
	return out
}
