package faults

import (
	"bufio"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

var (
	kills = flag.Int("kills", 4, "how often to kill the FUSE server under each database")
	seed  = flag.Uint64("seed", 1, "chooses where the kills land")
)

// A database takes the statements below, which SQLite and PostgreSQL both know.
type database interface {
	// start recovers the database in a freshly mounted volume.
	start()
	// client reads statements from its input, prints bare values, and ends at the first error.
	client(round int) *exec.Cmd
	// verify runs the database's own checks.
	verify()
	// abandon ends what is left of the database once its volume is dead.
	abandon()
}

const (
	// Each transaction adds a row to the ledger, and moves an amount between two
	// accounts, which it rewrites whole. That keeps the cleaner at work.
	schema = `
		create table ledger (id integer primary key, body text not null);
		create index ledger_body on ledger (body);
		create table accounts (id integer primary key, balance integer not null, moves integer not null, filler text not null);`
	accounts = 50
	// body is what row id of the ledger holds.
	body = `(id % 9973 * 7919) || ' is the body of row ' || id`
)

func transaction(id int, r *rand.Rand) string {
	filler := make([]byte, 1+r.IntN(12<<10))
	for i := range filler {
		filler[i] = 'a' + byte(r.IntN(26))
	}
	const move = "update accounts set balance = balance + %d, moves = moves + 1, filler = '%s' where id = %d;\n"
	return fmt.Sprintf("begin; insert into ledger select id, %s from (select %d as id) as new;\n", body, id) +
		fmt.Sprintf(move, id, filler, r.IntN(accounts)) + fmt.Sprintf(move, -id, filler, r.IntN(accounts)) +
		fmt.Sprintf("commit;\nselect %d;\n", id)
}

func startWithVolume(t *testing.T, size int64) (*drivertest.Driver, drivertest.Volume) {
	testenv.Need(t, testenv.FUSE)
	d := drivertest.New(t, testenv.Binary(t), "fuse").Start()
	return d, d.Mounted(drivertest.Spec{Name: "database", Size: size})
}

func output(t *testing.T, cmd *exec.Cmd, input string) string {
	t.Helper()
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v: %s", cmd.Args, err, out)
	}
	return strings.TrimSpace(string(out))
}

func createTables(t *testing.T, db database) {
	db.start()
	setup := schema + "begin;"
	for id := range accounts {
		setup += fmt.Sprintf("insert into accounts values (%d, 0, 0, '');", id)
	}
	output(t, db.client(0), setup+"commit;")
}

func totals(t *testing.T, client *exec.Cmd) string {
	return output(t, client, `
		select count(*), max(id), count(case when body <> `+body+` then 1 end) from ledger;
		select count(*), sum(balance), sum(moves) from accounts;`)
}

// whole gives the totals after so many transactions.
func whole(rows int) string { return fmt.Sprintf("%d|%[1]d|0\n%d|0|%d", rows, accounts, 2*rows) }

// runThrough ends the server again and again under a database that must not notice.
func runThrough(t *testing.T, d *drivertest.Driver, v drivertest.Volume, db database) {
	createTables(t, db)
	r, rows := rand.New(rand.NewPCG(*seed, 0)), 0
	for how, end := range endings(d, v) {
		var pauses []time.Duration
		for round := range 2 {
			pauses = append(pauses, commitThrough(t, d, db.client(round), &rows, r, end)...)
		}
		if got := totals(t, db.client(0)); got != whole(rows) {
			t.Fatalf("the database gives\n%s\nand what it has committed gives\n%s", got, whole(rows))
		}
		slices.Sort(pauses)
		t.Logf("%s %d times; the longest wait for a commit was %v in the median, and %v at most", how, len(pauses), pauses[len(pauses)/2], pauses[len(pauses)-1])
	}
	db.verify()
	db.abandon()
	v.Unmount()
	v.Check()
	t.Logf("%d transactions", rows)
}

// commitThrough keeps one client busy through half the kills, and gives its longest wait around each.
func commitThrough(t *testing.T, d *drivertest.Driver, client *exec.Cmd, rows *int, r *rand.Rand, end func()) (pauses []time.Duration) {
	in, err := client.StdinPipe()
	d.Must(err)
	out, err := client.StdoutPipe()
	d.Must(err)
	client.Stderr = t.Output()
	d.Must(client.Start())
	var stop atomic.Bool
	waits := make(chan time.Duration, 1<<20)
	go func(r *rand.Rand) {
		defer close(waits)
		defer in.Close()
		for lines := bufio.NewScanner(out); !stop.Load(); *rows++ {
			began := time.Now()
			if _, err := io.WriteString(in, transaction(*rows+1, r)); err != nil || !lines.Scan() {
				return
			}
			waits <- time.Since(began)
		}
	}(rand.New(rand.NewPCG(r.Uint64(), 0)))
	longest := func(commits int) (most time.Duration) {
		for range commits {
			wait, alive := <-waits
			if !alive {
				t.Fatalf("the client has ended: %v", client.Wait())
			}
			most = max(most, wait)
		}
		return most
	}
	longest(1)
	for range *kills / 2 {
		time.Sleep(time.Duration(r.Int64N(int64(5 * time.Millisecond))))
		end()
		pauses = append(pauses, longest(len(waits)+2+r.IntN(100)))
	}
	stop.Store(true)
	for range waits { // until the last transaction has ended
	}
	d.Must(client.Wait())
	return pauses
}

func killUnder(t *testing.T, d *drivertest.Driver, v drivertest.Volume, db database) {
	createTables(t, db)
	r, rows := rand.New(rand.NewPCG(*seed, 0)), 0
	for round := range *kills {
		committed := commitUntilKilled(t, d, v, db.client(round), rows, r)
		db.abandon()
		d.Must(v.Publish())
		db.start()

		got := totals(t, db.client(round))
		// The transaction that was under way may be there too, but only whole.
		if rows = committed; got != whole(rows) {
			rows++
		}
		if got != whole(rows) {
			t.Fatalf("after kill %d the database gives\n%s\nand what it had committed gives\n%s", round+1, got, whole(committed))
		}
		db.verify()
	}
	db.abandon()
	v.Unmount()
	t.Logf("%d kills, %d transactions", *kills, rows)
}

// commitUntilKilled gives the last transaction that the client saw committed.
func commitUntilKilled(t *testing.T, d *drivertest.Driver, v drivertest.Volume, client *exec.Cmd, committed int, r *rand.Rand) int {
	in, err := client.StdinPipe()
	d.Must(err)
	out, err := client.StdoutPipe()
	d.Must(err)
	var complaints strings.Builder
	client.Stderr = &complaints
	d.Must(client.Start())
	go func(id int, r *rand.Rand) {
		for err := error(nil); err == nil; id++ {
			_, err = io.WriteString(in, transaction(id, r))
		}
	}(committed+1, rand.New(rand.NewPCG(r.Uint64(), 0)))

	killAfter := committed + 1 + r.IntN(200)
	for lines := bufio.NewScanner(out); lines.Scan(); {
		if committed++; lines.Text() != strconv.Itoa(committed) {
			t.Fatalf("the client printed %q for transaction %d", lines.Text(), committed)
		}
		if committed == killAfter {
			// Otherwise every kill would land at the start of a transaction.
			time.Sleep(time.Duration(r.Int64N(int64(5 * time.Millisecond))))
			v.BreakMount()
		}
	}
	if err := client.Wait(); err == nil || committed < killAfter {
		t.Fatalf("the client ended with %v after transaction %d, and the kill was due after %d: %s", err, committed, killAfter, &complaints)
	}
	return committed
}

type sqlite struct {
	t    *testing.T
	path string
}

func (sqlite) start()   {}
func (sqlite) abandon() {}

// client takes the two kinds of journal in turn.
func (s sqlite) client(round int) *exec.Cmd {
	journal := []string{"wal", "delete"}[round%2]
	return exec.CommandContext(s.t.Context(), "sqlite3", "-batch", "-bail", "-init", "/dev/null",
		"-cmd", ".output /dev/null", "-cmd", "pragma synchronous = full", "-cmd", "pragma journal_mode = "+journal, "-cmd", ".output", s.path)
}

func (s sqlite) verify() {
	if got := output(s.t, exec.CommandContext(s.t.Context(), "sqlite3", "-batch", "-init", "/dev/null", s.path), "pragma integrity_check;"); got != "ok" {
		s.t.Fatalf("integrity_check: %s", got)
	}
}

func TestSQLiteKeepsItsCommitsWhenItsMountBreaks(t *testing.T) {
	testenv.Need(t, testenv.Program("sqlite3"))
	d, v := startWithVolume(t, 32<<20)
	killUnder(t, d, v, sqlite{t, v.Path("db")})
}

func TestSQLiteRunsThroughKillsAndHandovers(t *testing.T) {
	testenv.Need(t, testenv.Program("sqlite3"))
	d, v := startWithVolume(t, 32<<20)
	runThrough(t, d, v, sqlite{t, v.Path("db")})
}
