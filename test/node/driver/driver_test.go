// Package driver tests the standalone command as a kubelet would use it, with
// real mounts on both backends.
package driver

import (
	"reflect"
	"runtime"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

type (
	spec = drivertest.Spec
	// scenario gets a driver that is not started yet.
	scenario func(t *testing.T, d *drivertest.Driver)
)

var onBothBackends = []scenario{
	snapshotsOutliveTheirVolume,
	snapshotHoldsUnsyncedWrites,
	snapshotRetriesAgree,
	copiesHoldOneMomentAlone,
	unmountedVolumesTakeSnapshots,
	copiesKeepEveryKindOfFile,
	restoreHasTheSizeAskedFor,
	fullVolumesRestore,
	tinyVolumesWork,
	publishAfterRebootMountsTheRightVolume,
	stageRecordsAMountThatItFinds,
	driverIsKilledBetweenAllCalls,
	mountedImageStaysLockedWithoutTheDriver,
	driverIsKilledDuringCalls,
	volumeMountsAfterAPowerCut,
	readOnlyPublishing,
	mountOptionsTakeEffect,
	volumeInUseIsKept,
	statisticsLeaveOutHistory,
	fullPoolSparesThickVolumes,
	trimLeavesThickImagesAllocated,
	unreadableImageIsNeverFormatted,
	volumesExpand,
	interruptedExpansionFinishes,
	fullPoolRefusesExpansion,
	imagesOutOfRoomAreRescued,
	snapshotsMakeTheirOwnRoom,
	unstageWaitsItsTurn,
	statisticsCountSnapshots,
	smallCommitsDoNotInflateUsage,
	blockSnapshotsHoldCachedWrites,
	blockFlushReachesTheImage,
	blockDevicesAreSharedAndGrow,
	blockDevicesComeBackAfterAReboot,
	blockVolumeWithFilesIsNotBlanked,
	deltasRebuildTheNewerSnapshot,
	fullDeviceIsRewritten,
	groupsKeepWriteOrder,
	groupsAreWholeOrAbsent,
	writersGoOnWhenAGroupIsKilled,
	podsShareAVolumeUnlessItIsForOne,
	readOnlyRestoresCopyNothing,
	inlineVolumesEndWithTheirPods,
	settingsChangeUnderAWriter,
	strayCopyOfAMountKeepsNoPodOut,
	unmountingNeedsOnlyThePath,
	quickClonesTakeWritesWhileTheyGetTheirBlocks,
}

func TestFUSE(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	run(t, "fuse", append(onBothBackends,
		deadServerIsReplaced, deadServerDoesNotBlockTeardown, deadServerUnderADevice, deadServerIsReported, damagedNewestCheckpointIsNotMounted,
		thinVolumeInAFullPoolIsReported, secretsStayOutOfTheLog, demoPasses,
		stoppedServerKeepsNoPodTerminating, inlineVolumeNeverLeavesABareDirectory, thickVolumeOnAFullBtrfsPool,
		quickClonesStayReservedOnXFS, thinClonesShareBlocksOnBtrfs, quickClonesYieldToCopies,
		claimSizeIsAQuota, whatDFOffersFitsBesideSnapshots, flippedBitIsAnErrorAndANamedTrouble, pastDirComesAndGoes))
}

// TestKernel has all that needs the guest, so that it boots once.
func TestKernel(t *testing.T) {
	if testenv.InVM(t) {
		run(t, "kernel", append(onBothBackends,
			imageWithNoCleanSegmentIsRescued, frozenVolumeUnstages, foreignFreezeRefusesSnapshots, serversAreIOFlushers,
			killAmidAFreezeLosesNothing, thinVolumesGiveSpaceBack, kernelErrorIsReported,
			loopDevicesAreSetUpSafely, volumesMoveBetweenBackends, demoPasses, demoAsOrdinaryUser,
			volumesWithAttributesStayOnFUSE, historyLeavesATenthFree,
			nodeWithoutTheModule)) // last, since it takes the module away
	}
}

func run(t *testing.T, backend string, scenarios []scenario) {
	binary := testenv.Binary(t)
	for _, s := range scenarios {
		name := runtime.FuncForPC(reflect.ValueOf(s).Pointer()).Name()
		t.Run(name[strings.LastIndex(name, ".")+1:], func(t *testing.T) { s(t, drivertest.New(t, binary, backend)) })
	}
}
