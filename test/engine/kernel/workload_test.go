package kernel

import (
	"fmt"
	"math/rand/v2"
	"path"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	// In 1 KiB blocks, deepBytes need a B-tree of four levels and a second
	// group of the DAT. In larger blocks they need three levels.
	deepBytes = 12 << 20
	crowd     = 240 // long names in one directory, which needs a B-tree too
	farOffset = 1 << 40
	rounds    = 3
)

var (
	chosenTime = time.Date(2001, 2, 3, 4, 5, 6, 789012345, time.UTC)
	plainFile  = nilfs.NewFile{Mode: ondisk.ModeRegular | 0o644}
	plainDir   = nilfs.NewFile{Mode: ondisk.ModeDir | 0o755}
	noisePool  = func() []byte {
		b := make([]byte, deepBytes+1<<16)
		_, _ = rand.NewChaCha8([32]byte{}).Read(b)
		return b
	}()
)

// noise gives bytes that differ at every offset for every small seed.
func noise(seed, n int) []byte { return noisePool[seed:][:n] }

func crowdName(i int) string { return fmt.Sprintf("/crowd/%d-%s", i, strings.Repeat("n", 40+i*7%200)) }

func put(t *testing.T, e editor, name string, data []byte) {
	t.Helper()
	must(t, e.create(name, plainFile))
	must(t, e.write(name, data, 0))
}

// edit makes one round of changes. Each builds on all before it.
func edit(t *testing.T, e editor, round int) {
	if round == 0 {
		populate(t, e)
	} else {
		revise(t, e, round)
	}
	addOddities(t, e, round)
}

func populate(t *testing.T, e editor) {
	must(t, e.setMeta("/", 0o755, 0, 0, chosenTime))
	put(t, e, "/deep", noise(0, deepBytes))
	put(t, e, "/shrinking", noise(1, 900_000))
	put(t, e, "/growing", noise(2, 100))
	put(t, e, "/far", noise(3, 10))
	must(t, e.write("/far", noise(4, 5000), farOffset))
	must(t, e.create("/holes", plainFile))
	for i := 299; i >= 0; i-- {
		must(t, e.write("/holes", noise(i, 10), int64(i)*12_345+50_000))
	}
	must(t, e.create("/crowd", plainDir))
	for i := range crowd {
		put(t, e, crowdName(i), noise(i, i%8*700))
	}
}

func revise(t *testing.T, e editor, round int) {
	for i := range 60 {
		must(t, e.write("/deep", noise(round*100+i, 3000), int64(i)*150_001))
		must(t, e.write("/holes", noise(round*100+i, 2000), int64(i*37_000+round*4500)))
	}
	must(t, e.truncate("/deep", deepBytes-int64(round)*1_400_003))
	// What was cut off must not come back.
	must(t, e.truncate("/shrinking", 900_000>>(5*round)))
	must(t, e.truncate("/shrinking", 900_000>>(5*round)+2000))
	must(t, e.write("/growing", noise(round, 5000<<(3*round)), 100))
	must(t, e.write("/far", noise(round, 5000), farOffset+int64(round)*20_000))
	for i := round; i < crowd; i += rounds {
		must(t, e.remove(crowdName(i)))
		if i%2 == 0 {
			put(t, e, crowdName(i+crowd), noise(i, 1500))
		}
	}
	old := fmt.Sprint("/odd", round-1)
	must(t, e.rename(old+"/sub", fmt.Sprint("/crowd/moved", round)))
	must(t, e.rename(old+"/\xff\xfe not UTF-8 \x80", old+"/replaced"))
	must(t, e.remove(old+"/hard"))
	must(t, e.remove(old+"/empty"))
	must(t, e.remove(old+"/short link"))
}

func addOddities(t *testing.T, e editor, round int) {
	dir := fmt.Sprint("/odd", round)
	for _, name := range []string{dir, dir + "/sub", dir + "/sub/sub", dir + "/empty"} {
		must(t, e.create(name, plainDir))
	}
	for i, name := range []string{"\xff\xfe not UTF-8 \x80", "replaced", strings.Repeat("x", ondisk.MaxNameLen), "sub/sub/file"} {
		put(t, e, dir+"/"+name, noise(round+i, 30_000))
	}
	must(t, e.link(dir+"/replaced", dir+"/sub/hard"))
	must(t, e.link(dir+"/replaced", dir+"/hard"))
	must(t, e.setMeta(dir+"/sub/sub/file", 0o6751, 4_000_000_000, 70_000, chosenTime))
	must(t, e.setMeta(dir+"/sub/sub", 0o1777, 1, 2, chosenTime.Add(time.Hour)))
	for _, f := range []struct {
		name string
		nilfs.NewFile
	}{
		{"short link", nilfs.NewFile{Mode: ondisk.ModeSymlink | 0o777, Target: "../deep"}},
		{"long link", nilfs.NewFile{Mode: ondisk.ModeSymlink | 0o777, Target: strings.Repeat("ab/", 341)}},
		{"char", nilfs.NewFile{Mode: ondisk.ModeChar | 0o600, Device: uint32(unix.Mkdev(1, 3))}},
		{"block", nilfs.NewFile{Mode: ondisk.ModeBlock | 0o660, Device: uint32(unix.Mkdev(4000, 1_000_001))}},
		{"fifo", nilfs.NewFile{Mode: ondisk.ModeFIFO | 0o640}},
		{"socket", nilfs.NewFile{Mode: ondisk.ModeSocket | 0o700}},
	} {
		must(t, e.create(dir+"/"+f.name, f.NewFile))
	}
}

// multiply takes the ifile into a second group of 8192 inodes, and empties
// whole blocks of it.
func multiply(t *testing.T, e editor, round int) {
	const perDir = 60
	name := func(round, i int) string { return fmt.Sprintf("/%d-%d/%d", round, i/perDir, i) }
	if round == 0 {
		must(t, e.setMeta("/", 0o755, 0, 0, chosenTime))
	}
	for i := range []int{8400, 100, 600}[round] {
		if i%perDir == 0 {
			must(t, e.create(path.Dir(name(round, i)), plainDir))
		}
		must(t, e.create(name(round, i), plainFile))
	}
	for i := 8400 - 200*round; round > 0 && i < 8600-200*round; i++ {
		must(t, e.remove(name(0, i)))
	}
}

// carve hands the kernel B-trees that it would never have built itself: ones
// with holes punched out, of sizes at which a node of 63 children overflows.
func carve(t *testing.T, e editor, round int) {
	const block = 1024
	random := rand.New(rand.NewPCG(uint64(round), 0))
	if round == 0 {
		must(t, e.setMeta("/", 0o755, 0, 0, chosenTime))
	}
	for i, blocks := range []int64{6, 7, 8, 9, 12, 63, 64, 65, 127, 189, 190, 191, 400, 1000, 3969, 3970, 4100} {
		name, size := fmt.Sprint("/", i), blocks*block
		switch round {
		case 0:
			put(t, e, name, noise(i, int(size)))
			put(t, e, name+"whole", noise(i, int(min(size, 200*block))))
			for range i {
				must(t, e.punch(name, random.Int64N(size), 1+random.Int64N(size/4)))
			}
			put(t, e, name+"ends", noise(i, int(min(size, 200*block))))
			must(t, e.punch(name+"ends", int64(i%3)*block, (min(blocks, 200)-int64(i%3+1+i%2))*block))
		case 1:
			for _, name := range []string{name, name + "whole", name + "ends"} {
				for range 8 {
					must(t, e.write(name, noise(i, 1+random.IntN(3*block)), random.Int64N(size)))
					size -= random.Int64N(size/4 + 1)
					must(t, e.truncate(name, size))
				}
				size = blocks * block
			}
		case 2:
			must(t, e.punch(name, 0, 1+random.Int64N(size/2)))
			must(t, e.remove(name+"whole"))
		}
	}
}
