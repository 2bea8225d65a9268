package lab

import (
	"archive/tar"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/qemu"
)

// Image is a container image of one static program, which stands in for an
// image from a registry.
type Image struct {
	Name    string
	Program string   // on the host; the image has it in /bin
	Links   []string // its other names
	// Extra is another program on the host, which the image has in its root.
	Extra string
	// Files are further ones on the host, which the image has at the same paths.
	Files      []string
	Entrypoint []string
	Env        []string
}

// BusyboxImage has this machine's busybox under all its names.
func BusyboxImage(ctx context.Context, name string) (Image, error) {
	path, err := qemu.LookPath("busybox")
	if err != nil {
		return Image{}, err
	}
	applets, err := Command(ctx, "", path, "--list")
	return Image{Name: name, Program: path, Links: strings.Fields(applets), Env: []string{"PATH=/bin"}}, err
}

// With adds a program of this machine, and its libraries.
func (i Image) With(ctx context.Context, program string) (Image, error) {
	path, err := qemu.LookPath(program)
	if err != nil {
		return i, err
	}
	libraries, err := Command(ctx, "", "ldd", path)
	i.Files = append(regexp.MustCompile(`/\S+`).FindAllString(libraries, -1), path)
	i.Env = []string{"PATH=/bin:" + filepath.Dir(path)}
	return i, err
}

// Save writes the image in the form of "docker save".
func (i Image) Save(path string) error {
	program, err := os.ReadFile(i.Program)
	if err != nil {
		return err
	}
	base := filepath.Base(i.Program)
	files := []entry{
		{Header: tar.Header{Name: "tmp/", Typeflag: tar.TypeDir, Mode: 0o1777}},
		{Header: tar.Header{Name: "bin/", Typeflag: tar.TypeDir, Mode: 0o755}},
		file("bin/"+base, program),
	}
	for _, link := range i.Links {
		if link != base {
			files = append(files, entry{Header: tar.Header{Name: "bin/" + link, Typeflag: tar.TypeSymlink, Linkname: base}})
		}
	}
	if i.Extra != "" {
		extra, err := os.ReadFile(i.Extra)
		if err != nil {
			return err
		}
		files = append(files, file(filepath.Base(i.Extra), extra))
	}
	for _, path := range i.Files {
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		files = append(files, file(strings.TrimPrefix(path, "/"), data))
	}
	layer, layerErr := pack(files...)
	type process struct{ Entrypoint, Env []string }
	type rootFS struct {
		Type   string   `json:"type"`
		Layers []string `json:"diff_ids"`
	}
	config, configErr := json.Marshal(struct {
		Architecture string  `json:"architecture"`
		OS           string  `json:"os"`
		Config       process `json:"config"`
		RootFS       rootFS  `json:"rootfs"`
	}{"amd64", "linux", process{i.Entrypoint, i.Env}, rootFS{"layers", []string{fmt.Sprintf("sha256:%x", sha256.Sum256(layer))}}})
	manifest := fmt.Appendf(nil, `[{"Config":"config.json","RepoTags":[%q],"Layers":["layer.tar"]}]`, i.Name)
	archive, err := pack(file("manifest.json", manifest), file("config.json", config), file("layer.tar", layer))
	if err := errors.Join(layerErr, configErr, err); err != nil {
		return err
	}
	return os.WriteFile(path, archive, 0o644)
}

type entry struct {
	tar.Header
	data []byte
}

func file(name string, data []byte) entry {
	return entry{tar.Header{Name: name, Mode: 0o755, Size: int64(len(data))}, data}
}

func pack(entries ...entry) ([]byte, error) {
	var b bytes.Buffer
	w := tar.NewWriter(&b)
	for _, e := range entries {
		if err := w.WriteHeader(&e.Header); err != nil {
			return nil, err
		}
		if _, err := w.Write(e.data); err != nil {
			return nil, err
		}
	}
	err := w.Close()
	return b.Bytes(), err
}
