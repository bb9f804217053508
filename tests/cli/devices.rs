//! Writing where others are at work too: on loop devices, beside emulators, and on poor hosts.
//!
//! Most of this needs root. Only image files of the scratch directory are ever attached or mounted.

use crate::common::{Ran, Scratch, is_installed, noise, skip};

/// Whether the test must be skipped for want of a tool that not even CI is asked to have.
pub fn goes_without(tool: &str) -> bool {
    if !is_installed(tool) {
        skip(&format!("{tool} is not installed"));
    }
    !is_installed(tool)
}

fn cannot_trace(scratch: &Scratch) -> bool {
    if goes_without("strace") {
        return true;
    }
    let is_denied = scratch.run("strace -o /dev/null true").status != Some(0);
    if is_denied {
        skip("strace may not trace here");
    }
    is_denied
}

/// Our binary as a word of another program's command line.
fn binary(name: &str) -> String {
    std::path::Path::new(env!("CARGO_BIN_EXE_dufs-fsck")).with_file_name(name).display().to_string()
}

pub struct LoopDevice<'a> {
    scratch: &'a Scratch,
    name: String,
}

impl<'a> LoopDevice<'a> {
    /// `None`, with a message, where this machine or user may not attach one.
    pub fn attach(scratch: &'a Scratch, arguments: &str) -> Option<Self> {
        if goes_without("losetup") {
            return None;
        }
        let ran = scratch.run(&format!("losetup --find --show {arguments}"));
        if ran.status != Some(0) {
            skip(ran.stderr.trim());
            return None;
        }
        Some(Self { scratch, name: ran.text().trim().into() })
    }

    pub fn run(&self, line: &str) -> Ran {
        self.scratch.run(&line.replace("DEVICE", &self.name))
    }
}

impl Drop for LoopDevice<'_> {
    fn drop(&mut self) {
        self.run("losetup --detach DEVICE");
    }
}

fn journals(scratch: &Scratch) -> usize {
    scratch.path("state/dufs-tools").read_dir().map_or(0, Iterator::count)
}

/// `v.img`, in which a defragmentation must move `/kept.bin` onto its own clusters.
fn fragmented() -> (Scratch, Vec<u8>) {
    let (scratch, kept) = (Scratch::new(), noise(1, 600_000));
    scratch.write("tree/gone.bin", noise(2, 50_000));
    scratch.write("tree/kept.bin", &kept);
    scratch.run("dufs-edit create v.img --format fat12 --size 1M --from tree").exits(0);
    scratch.run("dufs-edit rm v.img /gone.bin").exits(0);
    (scratch, kept)
}

/// Runs `line`, with `fault` injected into the calls that it makes on `path`.
fn with_fault(scratch: &Scratch, path: &str, fault: &str, line: &str) -> Ran {
    let (program, rest) = line.split_once(' ').unwrap();
    scratch
        .run(&format!("strace -f -o trace -P {path} -e inject={fault} {} {rest}", binary(program)))
}

#[test]
fn a_cut_defragmentation_is_finished_under_another_device_name() {
    let mut cuts = 0;
    for write in 1..=4 {
        let (scratch, kept) = fragmented();
        let Some(first) = LoopDevice::attach(&scratch, "v.img") else { return };
        if cannot_trace(&scratch) {
            return;
        }
        let fault = format!("pwrite64:signal=KILL:when={write}");
        with_fault(&scratch, &first.name, &fault, &format!("dufs-fsck --defrag {}", first.name));
        cuts += journals(&scratch);
        let second = LoopDevice::attach(&scratch, "v.img").unwrap();
        drop(first);
        assert!(second.run("dufs-inspect cat DEVICE /kept.bin").stdout == kept, "write {write}");
        second.run("dufs-fsck --repair DEVICE");
        assert_eq!(journals(&scratch), 0, "write {write}");
        drop(second);
        scratch.run("dufs-fsck v.img").exits(0);
        assert!(scratch.run("dufs-inspect cat v.img /kept.bin").stdout == kept, "write {write}");
    }
    assert!(cuts >= 3, "only {cuts} runs were cut");
}

#[test]
fn a_repair_is_undone_under_another_name_after_another_card_had_the_first() {
    let scratch = Scratch::with_card();
    scratch.run("dufs-edit create other.img --format dufs --size 256K --cluster 512").exits(0);
    scratch.damage("card.img", 0);
    scratch.damage("other.img", 0);
    let damaged = scratch.read("card.img");
    scratch.write("slot.img", &damaged);
    let Some(reader) = LoopDevice::attach(&scratch, "slot.img") else { return };
    reader.run("dufs-fsck --repair DEVICE").exits(1);
    scratch.write("card.img", scratch.read("slot.img"));
    scratch.patch(&reader.name, 0, &scratch.read("other.img"));
    reader.run("dufs-fsck --repair DEVICE").exits(1);

    let elsewhere = LoopDevice::attach(&scratch, "card.img").unwrap();
    elsewhere.run("dufs-fsck --undo DEVICE").exits(0);
    assert!(scratch.read("card.img") == damaged);
    reader.run("dufs-fsck --undo DEVICE").exits(0);
    assert!(scratch.read("slot.img") == scratch.read("other.img"));
}

#[test]
fn a_clone_does_not_use_up_the_journal_of_the_card_that_was_cut_off() {
    let scratch = Scratch::with_card();
    scratch.write("clone.img", scratch.read("card.img"));
    let Some(card) = LoopDevice::attach(&scratch, "card.img") else { return };
    if cannot_trace(&scratch) {
        return;
    }
    let line = format!("dufs-edit rm {} /hello.txt", card.name);
    with_fault(&scratch, &card.name, "pwrite64:signal=KILL:when=2", &line);
    let clone = LoopDevice::attach(&scratch, "clone.img").unwrap();
    clone.run("dufs-fsck --repair DEVICE").exits(0);
    clone.run("dufs-inspect cat DEVICE /hello.txt").exits(0).prints("Hello");
    card.run("dufs-fsck DEVICE").exits(4).prints("job-unfinished");
}

#[test]
fn a_restored_backup_does_not_get_the_patches_of_data_that_it_never_got() {
    let scratch = Scratch::with_card();
    if cannot_trace(&scratch) {
        return;
    }
    let backup = scratch.read("card.img");
    scratch.write("new.bin", noise(3, 30_000));
    let line = "dufs-edit put card.img new.bin /docs/big.bin";
    with_fault(&scratch, "card.img", "fdatasync:signal=KILL:when=2", line);
    assert!(scratch.path("card.img.undo").exists());
    scratch.write("card.img", &backup);
    scratch.run("dufs-fsck --repair card.img").exits(0);
    assert!(scratch.read("card.img") == backup);
}

#[test]
fn a_write_protected_device_is_refused_before_a_journal_is_begun() {
    let scratch = Scratch::with_card();
    let Some(device) = LoopDevice::attach(&scratch, "--read-only card.img") else { return };
    device.run("dufs-edit rm DEVICE /hello.txt").exits(8).says("write-protected");
    assert_eq!(journals(&scratch), 0);
}

#[test]
fn an_edit_that_failed_does_not_happen_later() {
    let faults = [
        ("pwrite64:error=EROFS", 0),
        ("pwrite64:error=EIO:when=2", 0),
        ("fdatasync:error=EIO:when=1", 0),
        // The way back fails too, so the next run has that to finish.
        ("pwrite64:error=EIO:when=2+", 1),
    ];
    for (fault, next_status) in faults {
        let scratch = Scratch::with_card();
        if cannot_trace(&scratch) {
            return;
        }
        let before = scratch.read("card.img");
        with_fault(&scratch, "card.img", fault, "dufs-edit rm card.img /hello.txt").exits(8);
        scratch.run("dufs-fsck --preen card.img").exits(next_status);
        assert!(
            scratch.read("card.img") == before && !scratch.path("card.img.undo").exists(),
            "{fault}"
        );
    }
}

#[test]
fn a_repair_is_not_stacked_on_one_from_an_earlier_life_of_the_path() {
    let scratch = Scratch::with_card();
    scratch.damage("card.img", 0);
    scratch.run("dufs-fsck --repair card.img").exits(1);
    let first_journal = scratch.read("card.img.undo");
    std::fs::remove_file(scratch.path("card.img")).unwrap();
    scratch.run("dufs-edit create card.img --format dufs --size 256K --cluster 512").exits(0);
    scratch.damage("card.img", 0);
    let damaged = scratch.read("card.img");
    scratch.run("dufs-fsck --repair card.img").exits(1);
    assert!(!scratch.run("dufs-fsck --undo card.img").exits(0).text().contains("from before"));
    assert!(scratch.read("card.img") == damaged && !scratch.path("card.img.undo").exists());
    assert!(scratch.read("card.img.undo.stale-1") == first_journal);
}

#[test]
#[cfg(target_os = "linux")]
fn an_image_that_an_emulator_holds_is_read_but_not_written() {
    use rustix::fs::{FlockOperation, fcntl_lock};

    let scratch = Scratch::with_card();
    scratch.damage("card.img", 0);
    let emulator = std::fs::File::open(scratch.path("card.img")).unwrap();
    fcntl_lock(&emulator, FlockOperation::LockShared).unwrap();
    scratch.run("dufs-fsck --repair card.img").exits(8).says("locked").says("emulator");
    scratch.run("dufs-edit rm card.img /hello.txt").exits(8).says("locked");
    scratch.run("dufs-fsck card.img").exits(4);
    drop(emulator);
    scratch.run("dufs-fsck --repair card.img").exits(1);
}

#[test]
fn an_image_that_is_attached_under_another_link_is_not_written() {
    let scratch = Scratch::with_card();
    std::fs::hard_link(scratch.path("card.img"), scratch.path("link.img")).unwrap();
    let Some(device) = LoopDevice::attach(&scratch, "link.img") else { return };
    scratch.run("dufs-edit rm card.img /hello.txt").exits(8).says(&device.name);
    std::fs::remove_file(scratch.path("link.img")).unwrap();
    scratch.run("dufs-edit rm card.img /hello.txt").exits(8).says(&device.name);
}

#[test]
fn a_failed_read_is_retried_past_the_page_cache() {
    let scratch = Scratch::with_card();
    if cannot_trace(&scratch) {
        return;
    }
    let line = "dufs-inspect cat card.img /docs/big.bin";
    with_fault(&scratch, "card.img", "pread64:error=EIO:when=60000", line).exits(0);
    let reads = String::from_utf8_lossy(&scratch.read("trace")).matches("pread64(").count();
    // The last read is that of the file's content.
    let fault = format!("pread64:error=EIO:when={reads}");
    assert!(with_fault(&scratch, "card.img", &fault, line).exits(0).stdout == noise(1, 20_000));
    let trace = String::from_utf8_lossy(&scratch.read("trace")).into_owned();
    let retries = trace.split_once("(INJECTED)").unwrap().1;
    assert!(retries.matches("pread64(").count() >= 20_000 / 4096, "{retries}");
}

#[test]
fn a_host_that_cannot_link_lock_or_sync_a_directory_will_do() {
    let scratch = Scratch::with_card();
    if cannot_trace(&scratch) {
        return;
    }
    let sound = scratch.read("card.img");
    scratch.damage("card.img", 0);
    // A file is synced with fdatasync, and only a directory with fsync.
    let faults = "-e inject=renameat2:error=EINVAL -e inject=linkat:error=EPERM \
                  -e inject=flock:error=ENOLCK -e inject=fsync:error=EINVAL";
    let run = |program: &str, rest: &str| {
        scratch.run(&format!("strace -f -o trace {faults} {} {rest}", binary(program)))
    };
    run("dufs-fsck", "--repair --output new.img card.img").exits(1);
    run("dufs-fsck", "--repair card.img").exits(1);
    assert!(scratch.read("new.img") == sound && scratch.read("card.img") == sound);
    run("dufs-edit", "create made.img --format fat12 --size 1M").exits(0);
    run("dufs-edit", "mkdir made.img /new").exits(0);
}

#[test]
fn images_and_their_journals_can_live_on_exfat_fuse() {
    struct Unmount<'a>(&'a Scratch);
    impl Drop for Unmount<'_> {
        fn drop(&mut self) {
            self.0.run("umount stick");
        }
    }

    if goes_without("mount.exfat-fuse") || goes_without("mkfs.exfat") {
        return;
    }
    let scratch = Scratch::with_card();
    scratch.write("stick.img", vec![0; 8 << 20]);
    scratch.run("mkfs.exfat stick.img").exits(0);
    let Some(device) = LoopDevice::attach(&scratch, "stick.img") else { return };
    std::fs::create_dir(scratch.path("stick")).unwrap();
    let mounted = device.run("mount.exfat-fuse DEVICE stick");
    if mounted.status != Some(0) {
        return skip(mounted.stderr.trim());
    }
    let _unmount = Unmount(&scratch);
    device.run("dufs-fsck --repair DEVICE").exits(8).says("is mounted on");
    scratch.run("dufs-edit create stick/v.img --format dufs --size 256K --from tree").exits(0);
    let sound = scratch.read("stick/v.img");
    scratch.damage("stick/v.img", 0);
    scratch.run("dufs-fsck --repair --output stick/new.img stick/v.img").exits(1);
    scratch.run("dufs-fsck --repair stick/v.img").exits(1);
    assert!(scratch.read("stick/new.img") == sound && scratch.read("stick/v.img") == sound);
    scratch.run("dufs-fsck --undo stick/v.img").exits(0);
    assert_eq!(scratch.tree("stick").len(), 2);
}

#[test]
fn an_image_that_shrinks_while_it_is_read_is_an_error_and_gives_no_zeros() {
    use std::io::Read;
    use std::process::Stdio;

    let scratch = Scratch::new();
    scratch.write("tree/big", vec![7; 6 << 20]);
    scratch.run("dufs-edit create v.img --format fat16 --size 8M --from tree").exits(0);
    let mut cat = scratch.command("dufs-inspect cat v.img /big");
    let mut cat = cat.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    cat.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    let image = std::fs::File::options().write(true).open(scratch.path("v.img")).unwrap();
    image.set_len(3 << 20).unwrap();
    let output = cat.wait_with_output().unwrap();
    assert!(output.status.code() == Some(8) && !output.stdout.contains(&0));
    assert!(String::from_utf8_lossy(&output.stderr).contains("v.img shrank from 8388608 to"));
}

#[test]
fn a_medium_that_goes_away_at_any_read_stops_every_command() {
    let scratch = Scratch::with_card();
    if cannot_trace(&scratch) {
        return;
    }
    scratch.damage("card.img", 0);
    let before = scratch.read("card.img");
    let faults = ["error=ENODEV", "error=EIO", "retval=0", "error=ENOMEDIUM", "error=ENXIO"];
    for line in [
        "dufs-inspect cat card.img /docs/big.bin",
        "dufs-inspect extract card.img out",
        "dufs-inspect rescue card.img out",
        "dufs-fsck card.img",
        "dufs-fsck --repair card.img --output out",
    ] {
        let clear = || scratch.run("rm -rf out").exits(0);
        with_fault(&scratch, "card.img", "pread64:error=EIO:when=60000", line);
        // Each thread counts for itself, and the first makes the first read.
        let trace = String::from_utf8_lossy(&scratch.read("trace")).into_owned();
        let reads = trace.lines().filter(|call| call.contains(" pread64("));
        let thread = reads.clone().next().unwrap().split(' ').next();
        let reads = reads.filter(|call| call.split(' ').next() == thread).count();
        for (step, fault) in faults.into_iter().enumerate() {
            clear();
            let from = reads - step * (reads - 3) / faults.len();
            let ran =
                with_fault(&scratch, "card.img", &format!("pread64:{fault}:when={from}+"), line);
            // In this run another thread may have made the last reads.
            if step == 0 && !String::from_utf8_lossy(&scratch.read("trace")).contains("INJECTED") {
                continue;
            }
            let words = if fault == "retval=0" { "shrank" } else { "was unplugged" };
            let said = format!("{}{}", ran.text(), ran.stderr);
            // A check that was complete keeps its verdict, if only the preview of the repair fails.
            let is_preview = said.contains("--repair would refuse");
            let has_failed = ran.status == Some(if is_preview { 4 } else { 8 });
            assert!(has_failed && said.contains(words), "{line}, {fault} from {from}: {said}");
            assert!(!scratch.path("out").is_file() && scratch.read("card.img") == before);
        }
        clear();
    }
}
