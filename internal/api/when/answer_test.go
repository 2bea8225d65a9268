package when

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

type testWitness struct {
	unchanged bool
	landmarks []Landmark
}

func (w testWitness) Unchanged(_, _ nilfs.CheckpointNo) (bool, error) { return w.unchanged, nil }
func (w testWitness) Landmarks() []Landmark                           { return w.landmarks }

func ago(seconds int) time.Time { return now.Add(-time.Duration(seconds) * time.Second) }

func at(no nilfs.CheckpointNo, age int) nilfs.Checkpoint {
	return nilfs.Checkpoint{No: no, Time: ago(age), Blocks: 1000}
}

func TestAnswersSayWhatLiesBetween(t *testing.T) {
	type list = []nilfs.Checkpoint
	minor, filled := at(2, 995), at(9, 990)
	minor.Minor, filled.Blocks = true, 5000
	removal := Landmark{No: 5, Changed: ago(994), Ended: ago(994), Loss: "7 files removed"}
	for _, c := range []struct {
		name    string
		list    list
		witness testWitness
		text    string
		want    Between
		refusal string
	}{
		{"idle since", list{at(1, 1000)}, testWitness{}, "10s", Unchanged, ""},
		{"idle until long after", list{at(1, 1000), at(2, 10)}, testWitness{}, "100s", Unchanged, ""},
		{"the next came soon after", list{at(1, 1000), at(2, 97)}, testWitness{}, "100s", Uncertain, ""},
		{"and behind the cleaner's own", list{at(1, 1000), minor, at(3, 994)}, testWitness{}, "998s", Uncertain, ""},
		{"and a gap after that", list{at(1, 9000), minor, at(9, 900)}, testWitness{}, "998s", Uncertain, ""},
		{"only the cleaner's were dropped", list{at(1, 1000), at(9, 10)}, testWitness{unchanged: true}, "100s", Unchanged, ""},
		{"thinned", list{at(1, 1000), at(9, 910)}, testWitness{}, "950s", Dropped, ""},
		{"cut", list{at(1, 1000), at(9, 100)}, testWitness{}, "500s", "", "cp:1 of 2026-03-01T11:43:20Z, and cp:9 of 2026-03-01T11:58:20Z"},
		{"filled meanwhile", list{at(1, 1000), filled}, testWitness{}, "995s", "", "lies in a gap"},
		{"a landmark was cut", list{at(1, 1000), at(9, 990)}, testWitness{landmarks: []Landmark{removal}}, "995s", "", "among them the last before: 7 files removed"},
		{"its loss was over", list{at(1, 1000), at(9, 990)}, testWitness{landmarks: []Landmark{removal}}, "992s", Dropped, ""},
		{"only the landmark is left", list{at(5, 9000), at(9, 10)}, testWitness{landmarks: []Landmark{removal}}, "2000s", Unchanged, ""},
		{"but not for after its loss", list{at(5, 9000), at(9, 10)}, testWitness{landmarks: []Landmark{removal}}, "900s", "", "(the last before: 7 files removed), and cp:9"},
		{"a number", list{at(1, 1000), at(9, 100)}, testWitness{}, "cp:1", "", ""},
	} {
		w, err := Parse(c.text, nil)
		if err != nil {
			t.Fatal(err)
		}
		a, err := w.Resolve(History{Control: &history{list: c.list}, Witness: c.witness}, now)
		switch {
		case c.refusal != "":
			if !errors.Is(err, ErrOutOfRange) || !strings.Contains(err.Error(), c.refusal) {
				t.Errorf("%s: %+v, %v; want a refusal with %q", c.name, a, err, c.refusal)
			}
		case err != nil || a.No != c.list[0].No || a.Between != c.want:
			t.Errorf("%s: %+v, %v; want %q", c.name, a, err, c.want)
		}
	}
}

func TestWordsGiveTheDistance(t *testing.T) {
	if got, want := (Distance{ago(10), Unchanged}).Words(ago(100)), ", 1m30s before the moment asked for. Nothing changed in between."; got != want {
		t.Errorf("got %q", got)
	}
}

func TestCoveredStartsAfterTheNewestGap(t *testing.T) {
	h := &history{list: []nilfs.Checkpoint{at(1, 90_000), at(5, 5000), at(9, 1000), at(20, 950), at(21, 5)}}
	if got, err := Covered(h, now); err != nil || !got.Equal(ago(999)) {
		t.Errorf("got %v, %v", got, err)
	}
	if got, err := Covered(History{Control: h, Witness: testWitness{unchanged: true}}, now); err != nil || !got.Equal(ago(89_999)) {
		t.Errorf("where nothing changed: %v, %v", got, err)
	}
}
