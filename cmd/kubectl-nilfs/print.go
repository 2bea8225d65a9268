package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"text/tabwriter"
	"time"

	"k8s.io/apimachinery/pkg/util/duration"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

// format is the flag -o.
type format string

const asJSON format = "json"

func (f *format) Set(s string) error {
	if *f = format(s); *f != asJSON {
		return errors.New("the only format is json")
	}
	return nil
}

func (f *format) String() string { return string(*f) }

func (*format) Type() string { return "format" }

// printer is the user's terminal. Only results go to out.
type printer struct {
	format      format
	in          *bufio.Reader
	out, errOut io.Writer
}

// show prints the result as JSON, or else what describe writes, with its tabs
// lined up.
func (p *printer) show(result any, describe func(w io.Writer)) error {
	if p.format == asJSON {
		encoded, err := json.MarshalIndent(result, "", "  ")
		if err == nil {
			_, err = fmt.Fprintf(p.out, "%s\n", display.JSON(encoded))
		}
		return err
	}
	var described, aligned strings.Builder
	describe(&described)
	table := tabwriter.NewWriter(&aligned, 0, 0, 3, ' ', 0)
	fmt.Fprint(table, display.Plain(described.String()))
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := io.WriteString(p.out, trailingSpace.ReplaceAllString(aligned.String(), ""))
	return err
}

func (p *printer) notef(format string, args ...any) {
	fmt.Fprintln(p.errOut, display.Plain(fmt.Sprintf(format, args...)))
}

func (p *printer) confirm(ctx context.Context, question string) error {
	fmt.Fprint(p.errOut, display.Plain(question), " [y/N] ")
	answer := make(chan string, 1)
	go func() {
		line, _ := p.in.ReadString('\n') // no answer is a no
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case <-ctx.Done():
	case line := <-answer:
		if line == "y" || line == "yes" {
			return nil
		}
	}
	return errors.New("not confirmed, so nothing has changed; --yes skips the question")
}

func formatTime(t time.Time) string { return t.Local().Format(time.DateTime) }

func formatAge(t time.Time) string { return duration.HumanDuration(max(time.Since(t), 0)) }

func formatLag(seconds int64) string {
	return duration.HumanDuration(time.Duration(seconds) * time.Second)
}

func formatPoint(p kubectlapi.Point) string {
	return fmt.Sprintf("%s (%s, %s ago)", checkpointRef(p), formatTime(p.Time), formatAge(p.Time))
}

var trailingSpace = regexp.MustCompile(`(?m) +$`)
