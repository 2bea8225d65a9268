package cli

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Completers says what a shell offers for each placeholder, such as IMAGE, and
// for each flag, such as --policy. It offers nothing for any other.
type Completers map[string]cobra.CompletionFunc

// Files lets the shell offer paths.
func Files(*cobra.Command, []string, string) ([]cobra.Completion, cobra.ShellCompDirective) {
	return nil, cobra.ShellCompDirectiveDefault
}

// Directories lets the shell offer directories.
func Directories(*cobra.Command, []string, string) ([]cobra.Completion, cobra.ShellCompDirective) {
	return nil, cobra.ShellCompDirectiveFilterDirs
}

// Words offers a fixed list.
func Words(words ...string) cobra.CompletionFunc {
	return cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)
}

// Attach sets up each subcommand's completion from its usage line and its flags'
// help, so that the two cannot differ.
func (c Completers) Attach(root *cobra.Command) {
	for _, cmd := range root.Commands() {
		names := placeholders(cmd.Use)
		cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, prefix string) ([]cobra.Completion, cobra.ShellCompDirective) {
			name := ""
			if len(args) < len(names) {
				name = names[len(args)]
			} else if len(names) > 0 && strings.HasSuffix(names[len(names)-1], "...") {
				name = names[len(names)-1]
			}
			return c.find(strings.TrimSuffix(name, "..."))(cmd, args, prefix)
		}
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			placeholder, _ := pflag.UnquoteUsage(f)
			_ = cmd.RegisterFlagCompletionFunc(f.Name, c.find("--"+f.Name, placeholder)) // the flag exists, and has none yet
		})
	}
}

func (c Completers) find(names ...string) cobra.CompletionFunc {
	for _, name := range names {
		if complete := c[name]; complete != nil {
			return complete
		}
	}
	return cobra.NoFileCompletions
}

// placeholders gives the words of a usage line between the command and its first flag.
func placeholders(use string) []string {
	words := strings.Fields(strings.NewReplacer("[", "", "]", "").Replace(use))[1:]
	if i := slices.IndexFunc(words, func(w string) bool { return strings.HasPrefix(w, "-") }); i >= 0 {
		return words[:i]
	}
	return words
}
