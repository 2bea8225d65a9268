// Package heap keeps the memory of a long-running process close to what it uses.
package heap

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
)

// garbageBytes is about how far a large heap grows between collections, where
// Go would let it double. A fixed limit would stall a process that outgrows it.
const garbageBytes = 32 << 20

// KeepTight paces the collector of the whole process from now on, unless GOGC is set.
var KeepTight = sync.OnceFunc(func() {
	if os.Getenv("GOGC") == "" {
		paceCollector()
	}
})

// paceCollector runs again after each collection.
func paceCollector() {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(int(max(100*garbageBytes/max(live[0].Value.Uint64(), garbageBytes), 25)))
	runtime.AddCleanup(new(*int), func(struct{}) { paceCollector() }, struct{}{})
}
