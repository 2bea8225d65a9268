package diff

import (
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// BenchmarkTenChangedOf100000 sets Compare against a walk of both trees that
// looks only at attributes. Each starts with an empty cache.
func BenchmarkTenChangedOf100000(b *testing.B) {
	for _, c := range []struct {
		name       string
		dirs, each int
		order      order
	}{
		{"1000 directories", 1000, 100, inTurn},
		{"100 directories", 100, 1000, inTurn},
		{"one directory", 1, 100_000, inTurn},
		{"1000 directories made first", 1000, 100, dirsFirst},
		{"1000 directories filled at once", 1000, 100, scattered},
	} {
		b.Run(c.name, func(b *testing.B) {
			v, from, to := populate(b, c.dirs, c.each, c.order)
			timed := func(count func() int) time.Duration {
				v.open(nilfs.Options{ReadOnly: true})
				start := time.Now()
				if n := count(); n != 10 {
					b.Fatalf("found %d changes", n)
				}
				return time.Since(start)
			}
			var diffing, walking time.Duration
			for b.Loop() {
				diffing += timed(func() int { return len(v.compare(from, to, nil)) })
				walking += timed(func() (n int) {
					before := walk(b, v.at(from))
					for name, a := range walk(b, v.at(to)) {
						if before[name] != a {
							n++
						}
					}
					return n
				})
			}
			b.ReportMetric(float64(diffing)/float64(b.N), "ns/op")
			b.ReportMetric(float64(walking)/float64(diffing), "times-faster")
		})
	}
}
