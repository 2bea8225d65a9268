// Package kernel holds the tests in which Linux's own NILFS2 judges the
// engine, fsck and the ioctl client. They run in QEMU.
package kernel
