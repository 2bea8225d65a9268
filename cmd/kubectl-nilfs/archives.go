package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

const archiveNameHelp = "NAME is the name that the claim had, the ID of its volume, or the archive's own name."

func (p *plugin) archivesCommand() *cobra.Command {
	var everywhere bool
	cmd := &cobra.Command{
		Use:   "archives [NAME]",
		Short: "List the archives, or the moments of one",
		Long:  "List the archives, or the moments of one. Their claims and nodes need not exist.\n\n" + archiveNameHelp,
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			op, name := kubectlapi.OpArchives, strings.Join(args, "")
			if everywhere {
				op = kubectlapi.OpArchivesEverywhere
			}
			found, err := p.findArchives(cmd.Context(), op, name)
			switch {
			case err != nil:
				return err
			case name != "" && len(found.Archives) == 0:
				return errors.Join(p.noArchive(name), unread(found))
			case len(found.Archives)+len(found.Failures) == 0:
				p.notef("There is no archive. %s", grantAdvice)
			}
			return errors.Join(p.show(found, func(w io.Writer) {
				if archiveTable(w, found.Archives, everywhere); name != "" && len(found.Archives) == 1 {
					momentTable(w, found.Archives[0].Moments)
				}
			}), unread(found))
		},
	}
	cmd.Flags().BoolVarP(&everywhere, "all-namespaces", "A", false, "list those of all namespaces, also of namespaces and clusters that are gone")
	return cmd
}

const grantAdvice = "Those of an earlier namespace or cluster need the annotation " + kubectlapi.InheritsAnnotation +
	" on this namespace, with the UID that `kubectl nilfs archives -A` shows an administrator"

func (p *plugin) noArchive(name string) error {
	return fmt.Errorf("the namespace %s has no archive of %s. %s", p.namespace, name, grantAdvice)
}

func unread(a kubectlapi.Archives) error {
	if len(a.Failures) == 0 {
		return nil
	}
	return fmt.Errorf("there may be more that cannot be read:\n%s", strings.Join(a.Failures, "\n"))
}

// findArchives gives all archives for the name "", and otherwise those that it fits, with all their moments.
func (p *plugin) findArchives(ctx context.Context, op kubectlapi.Operation, name string) (kubectlapi.Archives, error) {
	switch name = claimName(name); {
	case name == "" || strings.Contains(name, "/"):
		return kubectlapi.Call[kubectlapi.Archives](ctx, p.client, op, kubectlapi.AnyClaim, kubectlapi.Query{Path: name})
	case !strings.HasPrefix(name, string(ids.Volume)+":"):
		return kubectlapi.Call[kubectlapi.Archives](ctx, p.client, op, name, kubectlapi.Query{})
	}
	all, err := p.findArchives(ctx, op, "")
	all.Archives = slices.DeleteFunc(all.Archives, func(a kubectlapi.Archive) bool { return a.Volume != name })
	if err != nil || len(all.Archives) != 1 {
		return all, err
	}
	one, err := p.findArchives(ctx, op, all.Archives[0].Name)
	one.Failures = all.Failures
	return one, err
}

func archiveTable(w io.Writer, archives []kubectlapi.Archive, everywhere bool) {
	for i, a := range archives {
		header, row := "", ""
		if everywhere {
			header, row = "NAMESPACE\tNAMESPACE UID\t", a.Namespace+"\t"+a.NamespaceUID+"\t"
		}
		if i == 0 {
			fmt.Fprintln(w, header+"CLAIM\tSIZE\tSTORED\tMOMENTS\tOLDEST\tNEWEST\tEXPIRES\tARCHIVE")
		}
		oldest, newest, expires := "-", "-", "-"
		if len(a.Moments) > 0 {
			oldest, newest = formatTime(a.Moments[0].Time), formatTime(a.Moments[len(a.Moments)-1].Time)
		}
		if !a.Expires.IsZero() {
			expires = formatTime(a.Expires)
		}
		fmt.Fprintf(w, "%s%s\t%s\t%s\t%d\t%s\t%s\t%s\t%s\n", row, a.Claim, display.Bytes(a.Size), display.Bytes(a.Stored), a.Count, oldest, newest, expires, a.Name)
	}
}

func momentTable(w io.Writer, moments []kubectlapi.ArchivedMoment) {
	fmt.Fprintln(w, "\nCHECKPOINT\tTIME\tKEPT AS")
	for _, m := range moments {
		kept := ""
		if m.Landmark != "" {
			kept = "the last before: " + m.Landmark
		} else if m.Snapshot {
			kept = "snapshot"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\n", checkpointRef(m.Point), formatTime(m.Time), kept)
	}
}

// chooseArchive never guesses: a claim that was made again under its old name has a newer, and empty, archive.
func (p *plugin) chooseArchive(ctx context.Context, name string) (none kubectlapi.Archive, _ error) {
	found, err := p.findArchives(ctx, kubectlapi.OpArchives, name)
	switch {
	case err != nil:
		return none, err
	case len(found.Archives) == 0:
		return none, errors.Join(p.noArchive(name), unread(found))
	case len(found.Archives) > 1:
		return none, fmt.Errorf("%d archives fit %s: give one of the names under ARCHIVE in `kubectl nilfs archives %[2]s%s`", len(found.Archives), name, p.connectionFlags)
	case len(found.Failures) > 0:
		return none, fmt.Errorf("%w\nTo take the one that was found, give --from-archive %s", unread(found), found.Archives[0].Name)
	}
	return found.Archives[0], nil
}

func (p *plugin) restoreArchive(ctx context.Context, name, node string, opts createOptions) error {
	a, err := p.chooseArchive(ctx, name)
	if err != nil {
		return err
	}
	at, err := kubectlapi.Call[kubectlapi.Resolved](ctx, p.client, kubectlapi.OpRecall, a.Claim, kubectlapi.Query{Path: a.Name, At: string(opts.at)})
	if err != nil {
		return err
	}
	if p.sayUsing(at.Point, at.Distance); len(a.Moments) > 0 && at.Checkpoint >= a.Moments[len(a.Moments)-1].Checkpoint {
		p.notef("That is the archive's newest. Whatever changed after it is not in the archive.")
	}
	like := kubectlapi.DeletedClaim{Size: a.Size, Block: a.Block, StorageClass: a.StorageClass, AttributesClass: a.AttributesClass, AccessModes: a.AccessModes}
	if opts.class != "" {
		like.StorageClass, like.AttributesClass = opts.class, ""
	}
	pvc := claimLike(like, opts.name)
	pvc.Annotations = map[string]string{kubectlapi.FromArchiveAnnotation: a.Name, atAnnotation: checkpointRef(at.Point)}
	if node != "" {
		pvc.Annotations[selectedNode] = node
	}
	if pvc, err = p.api.PersistentVolumeClaims(p.namespace).Create(ctx, pvc, metav1.CreateOptions{}); err != nil {
		return err
	}
	created, outcome := createdObject{Kind: claimKind, Name: pvc.Name}, "is restored from the archive of %s, and ready for a pod"
	if err := p.waitForBound(ctx, pvc, opts.timeout); errors.Is(err, errNoNode) {
		created.WaitsForPod, outcome = true, "will be restored from the archive of %s once a pod uses it, on that pod's node"
	} else if err != nil {
		return err
	}
	return p.show(created, func(w io.Writer) { fmt.Fprintf(w, "pvc/%s "+outcome+".\n", pvc.Name, a.Claim) })
}
