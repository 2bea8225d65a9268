package pool

import (
	"fmt"
	"strings"
	"testing"
)

func TestParseNamed(t *testing.T) {
	for text, want := range map[string]string{
		"":                    "[] <nil>",
		"a=/x":                "[{a /x}] <nil>",
		"a = /x/ , b-2=/y=z,": "[{a /x} {b-2 /y=z}] <nil>",
		"/x":                  "not of the form",
		"a=x":                 "not of the form",
		"Fast=/x":             "small letters",
		"../a=/x":             "small letters",
		"default=/x":          "--pool",
		"a=/x,a=/y":           "of another",
		"a=/x,b=/x/":          "of another",
	} {
		if got := fmt.Sprintln(ParseNamed(text)); !strings.Contains(got, want) {
			t.Errorf("%q gives %s, want %s", text, got, want)
		}
	}
}
