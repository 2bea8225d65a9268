package main

import "testing"

func TestSizes(t *testing.T) {
	for text, want := range map[string]byteSize{
		"4096": 4096, "4096B": 4096, "1Gi": 1 << 30, "1G": 1e9, "1gb": 1e9, "512MiB": 512 << 20, "1.5 GiB": 3 << 29, "4k": 4000, "7Ei": 7 << 60,
		"": 0, "0": 0, "-1Gi": 0, "1i": 0, "Gi": 0, "1GiBs": 0, "8Ei": 0, "0.1": 0,
	} {
		var got byteSize
		if err := got.Set(text); got != want || (err == nil) != (want != 0) {
			t.Errorf("%q is %d, %v; want %d", text, got, err, want)
		}
	}
}
