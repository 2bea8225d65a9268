package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	snapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumesnapshot/v1"
	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/progress"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/unpack"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

func (p *plugin) backupCommand() *cobra.Command {
	var opts createOptions
	var from, existing string
	cmd := &cobra.Command{
		Use:   "backup PVC [--from SNAPSHOT]",
		Short: "Snapshot a claim, and write that as a stream on standard output",
		Long: "Make a VolumeSnapshot of a claim, and write it as a stream on standard output.\n" +
			"The snapshot stays, for the next backup to build on with --from.",
		Example: "  kubectl nilfs backup data --name monday >monday.nilfs\n" +
			"  kubectl nilfs backup data --name tuesday --from monday >tuesday.nilfs",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if out, ok := p.out.(*os.File); ok && progress.IsTerminal(out) {
				return errors.New("standard output is a terminal; send the stream to a file or a pipe")
			}
			return p.backup(cmd.Context(), claimName(args[0]), from, existing, opts)
		},
	}
	cmd.Flags().StringVar(&from, "from", "", "write only the change since the VolumeSnapshot `SNAPSHOT`")
	cmd.Flags().StringVar(&existing, "snapshot", "", "write the VolumeSnapshot `SNAPSHOT`, and make no new one")
	cmd.Flags().StringVar(&opts.name, "name", "", "the new snapshot's `NAME` (default: the claim's, with a suffix)")
	cmd.Flags().StringVar(&opts.class, "class", "", "the `NAME` of its VolumeSnapshotClass (default: the driver's default)")
	cmd.MarkFlagsMutuallyExclusive("snapshot", "name")
	return cmd
}

func (p *plugin) snapshotOf(ctx context.Context, claim, name string) (*snapshotv1.VolumeSnapshot, error) {
	s, err := p.api.VolumeSnapshots(p.namespace).Get(ctx, name, metav1.GetOptions{})
	if err == nil && (ptr.Deref(s.Spec.Source.PersistentVolumeClaimName, "") != claim || !isReady(s)) {
		err = fmt.Errorf("volumesnapshot/%s is not a ready snapshot of the claim %s", name, claim)
	}
	return s, err
}

func (p *plugin) backup(ctx context.Context, claim, from, existing string, opts createOptions) (err error) {
	var q kubectlapi.Query
	if from != "" {
		base, err := p.snapshotOf(ctx, claim, from)
		if err != nil {
			return fmt.Errorf("%w; with nothing to build on, make a full backup, without --from", err)
		}
		q.From = csiName(base)
	}
	var s *snapshotv1.VolumeSnapshot
	if existing != "" {
		s, err = p.snapshotOf(ctx, claim, existing)
	} else {
		s, err = p.createSnapshot(ctx, claim, opts)
	}
	if err != nil {
		return err
	}
	q.At = csiName(s)
	reply, err := p.Open(ctx, kubectlapi.OpBackup, claim, q)
	if apierrors.IsNotFound(err) || apierrors.IsBadRequest(err) {
		return fmt.Errorf("%w\nNothing was written of volumesnapshot/%s", err, s.Name)
	} else if err == nil {
		bar := progress.Bytes("backing up")
		_, err = io.Copy(io.MultiWriter(p.out, bar), reply)
		err = errors.Join(err, bar.Close(), reply.Close())
	}
	if err != nil {
		return fmt.Errorf("%w\nThe backup is not whole. Try again with --snapshot %s", err, s.Name)
	}
	p.notef("Wrote volumesnapshot/%s. Keep it, and make the next backup with --from %[1]s.", s.Name)
	return nil
}

type importFlags struct{ size, class, node string }

func (p *plugin) importCommand() *cobra.Command {
	var f importFlags
	cmd := &cobra.Command{
		Use:     "import NEW [FILE...]",
		Short:   "Make a new claim from a full backup and its increments",
		Long:    "Make a new claim from a full backup and its increments, in order. With no FILE, they come on standard input.",
		Example: "  kubectl nilfs import data monday.nilfs tuesday.nilfs --size 10Gi --node worker-1",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			inputs := []io.Reader{}
			for _, name := range args[1:] {
				file, err := os.Open(name)
				if err != nil {
					return err
				}
				defer file.Close()
				inputs = append(inputs, file)
			}
			if len(inputs) == 0 {
				if progress.IsTerminal(os.Stdin) {
					return cli.UsageError(cmd, errors.New("name the files of the backup, or give them on standard input"))
				}
				inputs = append(inputs, p.in)
			}
			for i, packed := range inputs {
				plain, err := unpack.Decompress(packed)
				if err != nil {
					return err
				}
				defer plain.Close()
				inputs[i] = plain
			}
			return p.importClaim(cmd.Context(), claimName(args[0]), f, bufio.NewReader(io.MultiReader(inputs...)))
		},
	}
	cmd.Flags().StringVar(&f.size, "size", "", "the claim's `SIZE` (default: that of the first backup's image, a little more than its claim)")
	cmd.Flags().StringVar(&f.class, "class", "nilfs", "the `NAME` of its StorageClass")
	cmd.Flags().StringVar(&f.node, "node", "", "the `NAME` of its node, which a class with WaitForFirstConsumer needs")
	return cmd
}

// claimFor also makes sure that the input starts as a full backup does.
func (f importFlags) claimFor(name string, in *bufio.Reader) (*corev1.PersistentVolumeClaim, error) {
	start, _ := in.Peek(in.Size()) // a short input fails below
	first, err := stream.NewReader(bytes.NewReader(start))
	if err != nil {
		return nil, err
	}
	if first.Incremental() {
		return nil, errors.New("the first backup must be a full one, made without --from")
	}
	size := *resource.NewQuantity(first.Size, resource.BinarySI)
	if f.size != "" {
		if size, err = resource.ParseQuantity(f.size); err != nil {
			return nil, fmt.Errorf("--size %q: %w", f.size, err)
		}
	}
	pvc := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Name: name}}
	pvc.Spec.StorageClassName, pvc.Spec.AccessModes = &f.class, []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce}
	pvc.Spec.Resources.Requests = corev1.ResourceList{corev1.ResourceStorage: size}
	if f.node != "" {
		pvc.Annotations = map[string]string{selectedNode: f.node}
	}
	return pvc, nil
}

func (p *plugin) importClaim(ctx context.Context, name string, f importFlags, in *bufio.Reader) error {
	if f.node != "" {
		// Few users may read nodes, and for the others waitForBound tells.
		if _, err := p.api.Nodes().Get(ctx, f.node, metav1.GetOptions{}); apierrors.IsNotFound(err) {
			return fmt.Errorf("there is no node %q: kubectl get nodes lists them", f.node)
		}
	}
	claims := p.api.PersistentVolumeClaims(p.namespace)
	pvc, err := f.claimFor(name, in)
	if err == nil {
		pvc, err = claims.Create(ctx, pvc, metav1.CreateOptions{})
	}
	if err != nil {
		return err
	}
	var result kubectlapi.Imported
	if err = p.waitForBound(ctx, pvc, 0); err == nil {
		result, err = p.sendBackups(ctx, name, in)
	}
	if errors.Is(err, errNoNode) {
		err = fmt.Errorf("the class %s leaves the choice of a node to a pod: give one with --node", f.class)
	}
	if err != nil {
		// Nobody must take what there is of it for the backup.
		options := metav1.NewPreconditionDeleteOptions(string(pvc.UID))
		if removeErr := claims.Delete(context.WithoutCancel(ctx), name, *options); removeErr != nil && !apierrors.IsNotFound(removeErr) {
			return fmt.Errorf("%w\nDelete pvc/%s, which is incomplete, as the plugin could not: %w", err, name, removeErr)
		}
		p.notef("Deleted pvc/%s again.", name)
		return err
	}
	return p.show(createdObject{Kind: claimKind, Name: name, Time: result.Time}, func(w io.Writer) {
		fmt.Fprintf(w, "pvc/%s holds the backup of %s, and is ready for a pod.\n", name, formatTime(result.Time))
	})
}

func (p *plugin) sendBackups(ctx context.Context, claim string, in io.Reader) (result kubectlapi.Imported, _ error) {
	body, out := io.Pipe()
	defer body.Close()
	bar := progress.Bytes("importing")
	defer bar.Close()
	go func() {
		frames := kubectlapi.FrameWriter{To: out}
		_, err := io.Copy(frames, io.TeeReader(in, bar))
		out.CloseWithError(frames.End(err))
	}()
	reply, err := p.upload(ctx, kubectlapi.OpImport, claim, kubectlapi.Query{}, body)
	if err != nil {
		return result, err
	}
	defer reply.Close()
	whole, err := io.ReadAll(reply)
	if err == nil {
		err = json.Unmarshal(whole, &result)
	}
	return result, err
}
