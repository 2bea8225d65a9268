package heap

import (
	"runtime"
	"runtime/metrics"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func TestCollectorFollowsTheHeap(t *testing.T) {
	await := func(what string, holds func(percent uint64) bool) {
		testenv.Eventually(t, time.Minute, what, func() bool {
			runtime.GC()
			percent := []metrics.Sample{{Name: "/gc/gogc:percent"}}
			metrics.Read(percent)
			return holds(percent[0].Value.Uint64())
		})
	}
	paceCollector()
	large := make([]byte, 2*garbageBytes)
	await("a large heap grows by half", func(percent uint64) bool { return percent > 40 && percent <= 50 })
	runtime.KeepAlive(large)
	await("a small heap doubles", func(percent uint64) bool { return percent == 100 })
}
