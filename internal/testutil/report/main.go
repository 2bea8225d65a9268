// Report runs each argument as a `go test -json` command. It prints what go
// test ordinarily does, and then which tests were skipped and why. Under
// CI=true a skip is a failure, unless upstream-skips.txt lists it.
package main

import (
	"bufio"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
)

//go:embed upstream-skips.txt
var upstreamSkips string

type test struct{ Package, Test string }

// event is a line of `go test -json`.
type event struct {
	test
	Action, Output string
}

type report struct {
	out     io.Writer
	running map[test][]string // the output so far
	skipped []string
}

func main() {
	r := report{out: os.Stdout, running: map[test][]string{}}
	var err error
	for _, command := range os.Args[1:] {
		err = errors.Join(err, r.run(strings.Fields(command)))
	}
	if err = errors.Join(err, r.listSkips(os.Getenv("CI") == "true")); err != nil {
		fmt.Printf("FAIL\n%v\n", err)
		os.Exit(1)
	}
}

func (r *report) run(args []string) error {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stderr = os.Stderr
	events, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	if err := errors.Join(r.read(events), cmd.Wait()); err != nil {
		return fmt.Errorf("go test: %w", err)
	}
	return nil
}

func (r *report) read(events io.Reader) error {
	for lines := bufio.NewReader(events); ; {
		line, err := lines.ReadBytes('\n')
		var e event
		if json.Unmarshal(line, &e) != nil {
			e = event{Action: "build-output", Output: string(line)}
		}
		r.handle(e)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (r *report) handle(e event) {
	switch e.Action {
	case "build-output":
		fmt.Fprint(r.out, e.Output)
	case "output":
		if !strings.HasPrefix(e.Output, "=== ") {
			r.running[e.test] = append(r.running[e.test], e.Output)
		}
	case "pass", "skip", "fail":
		r.finish(e)
	}
}

func (r *report) finish(e event) {
	lines := r.running[e.test]
	delete(r.running, e.test)
	switch {
	case e.Action == "fail":
		if e.Test == "" {
			r.printUnfinished(e.Package)
		}
		fmt.Fprint(r.out, strings.Join(lines, ""))
	case e.Test == "" && len(lines) > 0:
		fmt.Fprint(r.out, lines[len(lines)-1])
	case e.Action == "skip":
		reason := "no reason given"
		for _, line := range lines {
			if line = strings.TrimSpace(line); !strings.HasPrefix(line, "--- SKIP") {
				reason = line
			}
		}
		r.skipped = append(r.skipped, fmt.Sprintf("%s %s: %s", e.Package, e.Test, reason))
	}
}

// printUnfinished shows the tests that a panic or a timeout cut off.
func (r *report) printUnfinished(pkg string) {
	for _, t := range slices.SortedFunc(maps.Keys(r.running), func(a, b test) int { return strings.Compare(a.Test, b.Test) }) {
		if t.Package == pkg {
			fmt.Fprint(r.out, strings.Join(r.running[t], ""))
			delete(r.running, t)
		}
	}
}

func (r *report) listSkips(strict bool) error {
	ours := 0
	for _, skip := range r.skipped {
		if byUpstream(skip) {
			fmt.Fprintln(r.out, "skipped by its upstream suite:", skip)
		} else {
			fmt.Fprintln(r.out, "SKIPPED:", skip)
			ours++
		}
	}
	if strict && ours > 0 {
		return fmt.Errorf("CI=true allows no skipped test, and there are %d", ours)
	}
	return nil
}

func byUpstream(skip string) bool {
	for line := range strings.Lines(upstreamSkips) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' && regexp.MustCompile(line).MatchString(skip) {
			return true
		}
	}
	return false
}
