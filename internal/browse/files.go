package browse

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
)

// pageRows is how many files the browser gets at a time.
const pageRows = 200

// last keeps the latest answer, so that paging and filtering read nothing again.
type last[T any] struct {
	mu    sync.Mutex
	key   string
	value T
}

func (l *last[T]) get(load func() (T, error), key ...string) (T, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if joined := strings.Join(key, "\x00"); joined != l.key {
		value, err := load()
		if err != nil {
			return value, err
		}
		l.key, l.value = joined, value
	}
	return l.value, nil
}

// row is a file of the moment, or one that has come since.
type row struct {
	kubectlapi.File
	mark
	Later bool `json:"later,omitempty"`
}

// listing is one page of a directory.
type listing struct {
	Rows   []row `json:"rows"`
	Offset int   `json:"offset"`
	// Total counts the rows that match.
	Total int `json:"total"`
	Step  int `json:"step"`
	// Unmarked says why changes are not known.
	Unmarked string `json:"unmarked,omitempty"`
	// Moved is where a rename has taken the directory.
	Moved diff.Path `json:"moved,omitempty"`
}

// files takes the parameter view, which the page changes whenever the present is to be read again.
func (s *server) files(ctx context.Context, r request) (page listing, _ error) {
	view := r.form.Get("view")
	files, err := s.listing.get(func() ([]kubectlapi.File, error) {
		return kubectlapi.CallAll[kubectlapi.File](ctx, s, kubectlapi.OpList, r.claim, r.Query)
	}, view, r.claim, r.At, r.Path)
	if err != nil {
		return page, err
	}
	since, err := s.changesSince(ctx, r)
	if err != nil {
		page.Unmarked = err.Error()
	}
	if now := since.forward(r.Path); now != r.Path {
		page.Moved = diff.Path(now)
	}
	filter, onlyChanged := strings.ToLower(r.form.Get("filter")), r.form.Get("changed") == "true"
	rows := slices.DeleteFunc(merge(files, since.in(r.Path)), func(f row) bool {
		return onlyChanged && len(f.Kinds) == 0 && f.Inside == 0 || filter != "" && !strings.Contains(strings.ToLower(f.Name.String()), filter)
	})
	offset, _ := strconv.Atoi(r.form.Get("offset")) // or the first page
	page.Offset, page.Total, page.Step = max(min(offset, len(rows)-1), 0)/pageRows*pageRows, len(rows), pageRows
	page.Rows = rows[page.Offset:min(page.Offset+pageRows, len(rows))]
	return page, nil
}

func (s *server) changesSince(ctx context.Context, r request) (changes, error) {
	return s.changes.get(func() (changes, error) {
		list, err := kubectlapi.CallAll[kubectlapi.Change](ctx, s, kubectlapi.OpDiff, r.claim, kubectlapi.Query{From: r.At, Volume: r.Volume})
		return index(list), err
	}, r.form.Get("view"), r.claim, r.At)
}

// merge gives directories first. It empties marks.
func merge(files []kubectlapi.File, marks map[diff.Path]mark) []row {
	rows := make([]row, 0, len(files))
	for _, f := range files {
		rows = append(rows, row{File: f, mark: marks[f.Name]})
		delete(marks, f.Name)
	}
	for name, m := range marks {
		rows = append(rows, row{kubectlapi.File{Name: name, Type: m.newType, Size: m.newSize}, m, true})
	}
	rank := func(r row) int {
		if r.Type == diff.Directory {
			return 0
		}
		return 1
	}
	slices.SortFunc(rows, func(a, b row) int { return cmp.Or(rank(a)-rank(b), cmp.Compare(a.Name, b.Name)) })
	return rows
}
