// Package bench measures the product beside its peers. Its tests have the build
// tag long.
package bench
