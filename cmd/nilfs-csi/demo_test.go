package main

import "testing"

func TestDemoNoticesEveryMismatch(t *testing.T) {
	dir := t.TempDir()
	written := map[string][]byte{"a": []byte("1"), "d/b": []byte("2")}
	if err := writeFiles(dir, written); err != nil {
		t.Fatal(err)
	}
	if err := compareFiles(dir, written); err != nil {
		t.Error(err)
	}
	for name, want := range map[string]map[string][]byte{
		"changed": {"a": []byte("1"), "d/b": []byte("3")},
		"extra":   {"a": []byte("1")},
		"missing": {"a": []byte("1"), "d/b": []byte("2"), "c": nil},
	} {
		if compareFiles(dir, want) == nil {
			t.Errorf("a %s file went unnoticed", name)
		}
	}
}
