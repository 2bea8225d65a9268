package main

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestReport(t *testing.T) {
	var out strings.Builder
	r := report{out: &out, running: map[test][]string{}}
	err := r.read(strings.NewReader(`{"Action":"output","Package":"a","Test":"TestQuiet","Output":"chatter\n"}
{"Action":"pass","Package":"a","Test":"TestQuiet"}
{"Action":"output","Package":"a","Test":"TestMount","Output":"    a_test.go:1: needs root\n"}
{"Action":"output","Package":"a","Test":"TestMount","Output":"--- SKIP: TestMount (0.00s)\n"}
{"Action":"skip","Package":"a","Test":"TestMount"}
{"Action":"output","Package":"a","Output":"PASS\n"}
{"Action":"output","Package":"a","Output":"ok a\n"}
{"Action":"pass","Package":"a"}
{"Action":"output","Package":"b","Test":"TestHang","Output":"panic: timed out\n"}
{"Action":"output","Package":"b","Output":"FAIL b\n"}
{"Action":"fail","Package":"b"}
`))
	if err != nil {
		t.Fatal(err)
	}
	if err := r.listSkips(false); err != nil {
		t.Error(err)
	}
	if diff := cmp.Diff("ok a\npanic: timed out\nFAIL b\nSKIPPED: a TestMount: a_test.go:1: needs root\n", out.String()); diff != "" {
		t.Error(diff)
	}
	if r.listSkips(true) == nil {
		t.Error("a skip passed under CI=true")
	}
	r.skipped = []string{"m/pkg/nilfs/fuse TestPosix/FstatDeleted: test.go:9: Known limitation"}
	if err := r.listSkips(true); err != nil {
		t.Errorf("an upstream skip failed: %v", err)
	}
}
