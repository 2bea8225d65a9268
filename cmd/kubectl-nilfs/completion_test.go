package main

import "testing"

func TestCompletionOffersClaims(t *testing.T) {
	r := newRig(t)
	r.put("/api/v1/namespaces/shop/persistentvolumeclaims", `{"items": [{"metadata": {"name": "data"}}, {"metadata": {"name": "logs"}}]}`)
	complete := func(words ...string) string {
		return r.run(arguments(append([]string{"/usr/bin/" + completerName}, words...))...)
	}
	r.match("^data\n:4\n", complete("history", "d"))
	r.match("\ndata:\nlogs:\n:6\n", complete("cp", ""))
	r.match("^:0\n", complete("import", "new", "full", ""))
	r.match("^json\n", complete("status", "-o", ""))
}
