package node

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// merged gives one page of what all of some pools list, and the start of the next.
func merged[T any](pools []*Node, page pool.Page, list func(*Node, pool.Page) []T, key func(T) ids.Key) (items []T, next ids.Key) {
	longer := page
	if page.Limit > 0 {
		longer.Limit++
	}
	for _, n := range pools {
		items = append(items, list(n, longer)...)
	}
	slices.SortFunc(items, func(a, b T) int { return cmp.Compare(key(a), key(b)) })
	if page.Limit > 0 && len(items) > page.Limit {
		return items[:page.Limit], key(items[page.Limit])
	}
	return items, ""
}

func volumesOf(pools []*Node, page pool.Page) ([]pool.Volume, ids.Key) {
	return merged(pools, page, func(n *Node, page pool.Page) []pool.Volume {
		volumes, _ := n.Pool.Volumes(page)
		return volumes
	}, func(v pool.Volume) ids.Key { return v.Key })
}

// Volumes lists those of the open pools.
func (p *Pools) Volumes(page pool.Page) ([]pool.Volume, ids.Key) { return volumesOf(p.All(), page) }

// Snapshots lists those of a volume, or of all volumes of the open pools if the key is empty.
func (p *Pools) Snapshots(volume ids.Key, page pool.Page) ([]pool.Ref, ids.Key) {
	return merged(p.All(), page, func(n *Node, page pool.Page) []pool.Ref {
		refs, _ := n.Pool.Snapshots(volume, page)
		return refs
	}, func(r pool.Ref) ids.Key { return r.Key })
}

// Troubled yields the volumes that are in trouble, in order from a key.
func (p *Pools) Troubled(ctx context.Context, from ids.Key) iter.Seq2[pool.Volume, []Trouble] {
	return p.troubled(ctx, p.All(), from)
}

func (n *Node) troubled(ctx context.Context) iter.Seq2[pool.Volume, []Trouble] {
	return n.pools.troubled(ctx, []*Node{n}, "")
}

func (p *Pools) troubled(ctx context.Context, pools []*Node, from ids.Key) iter.Seq2[pool.Volume, []Trouble] {
	return func(yield func(pool.Volume, []Trouble) bool) {
		volumes, _ := volumesOf(pools, pool.Page{From: from})
		for _, v := range volumes {
			n := p.Holder(ids.Volume, v.Key)
			if n == nil {
				continue // it has just been deleted
			}
			found, err := n.Troubles(ctx, v)
			if ctx.Err() != nil {
				return
			} else if err != nil {
				klog.ErrorS(err, "Cannot tell all of a volume's health", "volume", v.Key)
			}
			if len(found) > 0 && !yield(v, found) {
				return
			}
		}
	}
}
