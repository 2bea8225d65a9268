package compat

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// hiddenCommands lists, for a command, the subcommands that its help leaves out.
var hiddenCommands = map[string][]string{"nilfs-csi": {"serve-fuse"}}

var (
	commandSection = regexp.MustCompile(`(?m)^.*Commands:\n((?:  .*\n)+)`)
	flagLine       = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S)?`)
)

// commands lists the commands and flags of both programs, as their help gives them.
func commands(t *testing.T) []string {
	plugin := filepath.Join(t.TempDir(), "kubectl-nilfs")
	run(t, "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", plugin, module+"/cmd/kubectl-nilfs")
	return slices.Concat(commandsOf(t, testenv.Binary(t), "nilfs-csi"), commandsOf(t, plugin, "kubectl nilfs"))
}

// commandsOf lists the command at a path of subcommands, its flags, and all below it.
func commandsOf(t *testing.T, binary, program string, path ...string) []string {
	t.Helper()
	command := strings.Join(append([]string{program}, path...), " ")
	help := run(t, binary, slices.Concat([]string{"help"}, path)...)
	_, usage, _ := strings.Cut(help, "Usage:\n")
	if !strings.HasPrefix(usage, "  "+command) {
		return nil // there is no such command
	}
	names := []string{command}
	for _, match := range flagLine.FindAllStringSubmatch(usage, -1) {
		short, long, takesValue := match[1], match[2], match[3] != ""
		if short != "" {
			names = append(names, command+" "+short+" is "+long)
		}
		if takesValue {
			long += " VALUE"
		}
		names = append(names, command+" "+long)
	}
	subcommands := slices.Clone(hiddenCommands[command])
	for _, section := range commandSection.FindAllStringSubmatch(usage, -1) {
		for line := range strings.Lines(section[1]) {
			subcommands = append(subcommands, strings.Fields(line)[0])
		}
	}
	for _, name := range subcommands {
		names = append(names, commandsOf(t, binary, program, slices.Concat(path, []string{name})...)...)
	}
	return names
}
