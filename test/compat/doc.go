// Package compat shows that this version still offers what each release did: its
// Go API, and the names by which users, scripts and other programs reach it.
// Package upgrade does the same for stored data.
//
// Each directory in testdata is the baseline of one release, and never changes.
// To add one, run this as root in a checkout of the release:
//
//	go test ./test/compat -run TestRelease -write NAME
package compat
