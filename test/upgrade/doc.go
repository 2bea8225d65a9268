// Package upgrade shows that this version opens the pools and streams of every
// earlier one. Each directory in testdata was written once and never changes.
// A release that stores something new adds one:
//
//	go test ./test/upgrade -write NAME
package upgrade
