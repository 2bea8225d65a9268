package main

import (
	"flag"
	"log"
	"os"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

// setUpLogs keeps both logs plain. klog quotes a value only if that is one line,
// and an error with a name in it may be more.
func setUpLogs() {
	out := display.Log{To: os.Stderr}
	log.SetFlags(0)
	log.SetPrefix("nilfs-csi: ")
	log.SetOutput(out)

	var flags flag.FlagSet
	klog.InitFlags(&flags)
	for name, value := range map[string]string{"logtostderr": "false", "one_output": "true", "stderrthreshold": "FATAL"} {
		_ = flags.Set(name, value) // each exists, and takes that value
	}
	klog.SetOutput(out)
}
