package pool

import (
	"slices"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// keySet is sorted, so that a page of a listing costs only its own length.
type keySet []ids.Key

func (s *keySet) add(key ids.Key) {
	if i, found := slices.BinarySearch(*s, key); !found {
		*s = slices.Insert(*s, i, key)
	}
}

func (s *keySet) remove(key ids.Key) {
	if i, found := slices.BinarySearch(*s, key); found {
		*s = slices.Delete(*s, i, i+1)
	}
}

// Page selects part of a listing, which is ordered by key.
type Page struct {
	From  ids.Key // need not exist; empty for the start
	Limit int     // 0 for all
}

// list gives the items of one page, and the From of the next if there is one.
func list[T any](s keySet, page Page, item func(ids.Key) T) (items []T, next ids.Key) {
	i, _ := slices.BinarySearch(s, page.From)
	s = s[i:]
	if page.Limit > 0 && page.Limit < len(s) {
		s, next = s[:page.Limit], s[page.Limit]
	}
	for _, key := range s {
		items = append(items, item(key))
	}
	return items, next
}
