//go:build long

package bench

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

const (
	ours      = "nilfs-csi"
	mib       = 1 << 20
	fileBytes = 1 << 30
)

var (
	rounds = flag.Int("rounds", 5, "how often each side of a row runs")
	only   = flag.String("only", "", "run only the sides whose names are in this list")
)

// side is the product or a peer, in one row.
type side struct {
	name string
	// least is how many times this side's speed the product should reach.
	least float64
	// run does the work once, and gives the time of the part that counts.
	run func() time.Duration
}

// compare runs the sides in turn, so that all see the same weather, and prints
// their medians and ratios. The first is the product. Each run does amount units of work.
func compare(t *testing.T, work, unit string, amount float64, sides ...side) {
	t.Helper()
	sides = slices.DeleteFunc(sides, func(s side) bool { return *only != "" && !strings.Contains(*only, s.name) })
	times := make([][]time.Duration, len(sides))
	for range *rounds {
		for i, s := range sides {
			times[i] = append(times[i], s.run())
		}
	}
	var row strings.Builder
	for i, s := range sides {
		took := median(times[i])
		fmt.Fprintf(&row, "\n%-14s %9.4f s (%.4f to %.4f)", s.name, took.Seconds(), slices.Min(times[i]).Seconds(), slices.Max(times[i]).Seconds())
		if amount > 1 {
			fmt.Fprintf(&row, " %8.0f %s/s", amount/took.Seconds(), unit)
		}
		if ratio := took.Seconds() / median(times[0]).Seconds(); i > 0 {
			if fmt.Fprintf(&row, "  %s is %.2f times as fast", sides[0].name, ratio); s.least == 0 {
				continue
			}
			fmt.Fprintf(&row, "; the aim is %g", s.least)
			results = append(results, result{work, s.name, ratio, s.least})
			if ratio < s.least {
				row.WriteString("  SHORT")
			}
		}
	}
	t.Logf("%s, medians of %d:%s", work, *rounds, &row)
}

func median(times []time.Duration) time.Duration {
	return slices.Sorted(slices.Values(times))[len(times)/2]
}

func timed(work func()) time.Duration {
	began := time.Now()
	work()
	return time.Since(began)
}

var must = testenv.Must

type counter int64

func (c *counter) Write(p []byte) (int, error) {
	*c += counter(len(p))
	return len(p), nil
}

// run gives how long a program took, and the size of its output.
func run(t *testing.T, words ...string) (time.Duration, int64) {
	t.Helper()
	var out counter
	var complaints strings.Builder
	cmd := exec.Command(words[0], words[1:]...) //nolint:noctx // cleanups come here too
	cmd.Stdout, cmd.Stderr = &out, &complaints
	began := time.Now()
	if err := cmd.Run(); err != nil {
		t.Fatalf("%v: %v\n%s", words, err, &complaints)
	}
	return time.Since(began), int64(out)
}

func noise() io.Reader { return rand.NewChaCha8([32]byte{}) }

// writeFile writes a file in which no block repeats, a MiB at a time, and syncs it.
func writeFile(t *testing.T, path string, size int64) {
	t.Helper()
	f, err := os.Create(path)
	must(t, err)
	chunk := make([]byte, mib)
	_, _ = noise().Read(chunk)
	for off := int64(0); off < size && err == nil; off += mib {
		for i := 0; i < len(chunk); i += 4096 {
			chunk[i], chunk[i+1] = byte(off>>20), byte(off>>28)
		}
		_, err = f.Write(chunk)
	}
	must(t, errors.Join(err, f.Sync(), f.Close()))
}

// uncache takes files out of the page cache.
func uncache(t *testing.T, paths ...string) {
	t.Helper()
	for _, path := range paths {
		f, err := os.Open(path)
		must(t, err)
		must(t, errors.Join(f.Sync(), unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED), f.Close()))
	}
}
