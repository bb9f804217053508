//! `dufs-edit mount`.

use std::fs::{self, File, FileTimes};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rustix::io::Errno;

use super::Mount;
use crate::common::{Ran, Scratch, Tree, lacks, noise};

pub const MOUNT: &str = "dufs-edit mount v.img";

/// A scratch directory with an empty volume in `v.img`.
pub fn with_volume(format: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.run(&format!("dufs-edit create v.img --format {format}")).exits(0);
    scratch
}

/// Runs a line of sh, which must succeed.
pub fn sh(scratch: &Scratch, line: &str) -> Ran {
    let mut command = scratch.command("sh -ec");
    command.arg(line).env("GIT_CONFIG_GLOBAL", "/dev/null");
    Ran::of(command, []).exits(0)
}

/// What the image holds, which must be healthy.
pub fn stored_tree(scratch: &Scratch, flags: &str) -> Tree {
    scratch.run(&format!("dufs-fsck --strict {flags} v.img")).exits(0);
    let _ = fs::remove_dir_all(scratch.path("stored"));
    scratch
        .run(&format!("dufs-inspect extract {} v.img stored", flags.replace("--dffs", "")))
        .exits(0);
    scratch.tree("stored")
}

fn errno<T>(outcome: io::Result<T>) -> Option<Errno> {
    Errno::from_io_error(&outcome.err()?)
}

/// One call below `top`, chosen by `seed`. Few names make for many that meet.
fn random_call(top: &Path, seed: u64, size_step: u64) -> io::Result<()> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut path = || -> PathBuf {
        let dir = ["", "", "d", "d/d", "Long name"][random.usize(..5)];
        top.join(dir).join(["a", "b.txt", "é", "d", "Long name"][random.usize(..5)])
    };
    let (path, other) = (path(), path());
    let (at, len) = (random.u64(..20_000), random.usize(..20_000));
    let bytes = noise(seed, len);
    let file = match random.u8(..10) {
        0 | 1 => return fs::create_dir(path),
        2 => return fs::remove_file(&path).or_else(|_| fs::remove_dir(&path)),
        3 | 4 => return fs::rename(path, other),
        5 => File::create(path).and_then(|mut file| file.write_all(&bytes).map(|()| file))?,
        6 => File::options()
            .append(true)
            .open(path)
            .and_then(|mut file| file.write_all(&bytes[..len / 9]).map(|()| file))?,
        7 => File::options()
            .write(true)
            .open(path)
            .and_then(|file| file.set_len(at).map(|()| file))?,
        _ => File::options()
            .write(true)
            .open(path)
            .and_then(|file| file.write_all_at(&bytes, at).map(|()| file))?,
    };
    if size_step > 1 {
        file.set_len(file.metadata()?.len().next_multiple_of(size_step))?;
    }
    Ok(())
}

#[test]
fn random_calls_match_a_host_directory_and_what_was_synced_survives_a_kill() {
    for (format, flags) in [
        ("dufs --size 2M", ""),
        ("fat12 --size 2M", ""),
        ("fat16 --size 8M", "--dffs"),
        ("fat32 --size 40M", ""),
        ("exfat --size 2M", ""),
        ("blockfat --size 2M", ""),
        ("inodefs --size 2M", ""),
        ("xv6 --size 2M", ""),
        ("treefs", "--format treefs"),
    ] {
        let scratch = with_volume(format);
        fs::create_dir(scratch.path("host")).unwrap();
        // The mount of inodefs rounds sizes up by itself.
        let step = if format.starts_with("inodefs") { 4096 } else { 1 };
        let run = |seeds: std::ops::Range<u64>| {
            for seed in seeds {
                let due = errno(random_call(&scratch.path("host"), seed, step));
                assert_eq!(
                    errno(random_call(&scratch.path("mnt"), seed, 1)),
                    due,
                    "{format}, seed {seed}"
                );
            }
            assert!(
                scratch.tree("mnt") == scratch.tree("host") && scratch.tree("host").len() > 3,
                "{format}"
            );
        };
        let Some(mount) = Mount::by(&scratch, &format!("{MOUNT} {flags}")) else { return };
        run(0..300);
        mount.unmount();
        assert!(stored_tree(&scratch, flags) == scratch.tree("host"), "{format}");

        let mut mount = Mount::by(&scratch, &format!("{MOUNT} {flags}")).unwrap();
        run(300..500);
        File::open(scratch.path("mnt")).unwrap().sync_all().unwrap();
        mount.kill();
        scratch.run("fusermount3 -u mnt").exits(0);
        assert!(stored_tree(&scratch, flags) == scratch.tree("host"), "{format}");
    }
}

#[test]
fn refusals_are_the_usual_errors_and_a_full_volume_loses_nothing() {
    let scratch = with_volume("fat12 --size 256K");
    let Some(mount) = Mount::by(&scratch, MOUNT) else { return };
    let path = |name: &str| scratch.path("mnt").join(name);
    scratch.write("mnt/dir/kept", noise(1, 5000));
    assert_eq!(errno(File::create(path("what?"))), Some(Errno::INVAL));
    assert_eq!(errno(fs::rename(path("dir/kept"), path("dir/a:b"))), Some(Errno::INVAL));
    assert_eq!(errno(File::create(path(&"n".repeat(256)))), Some(Errno::NAMETOOLONG));
    assert_eq!(errno(fs::remove_dir(path("dir"))), Some(Errno::NOTEMPTY));
    assert_eq!(errno(fs::create_dir(path("DIR"))), Some(Errno::EXIST));
    assert_eq!(errno(std::os::unix::fs::symlink("dir", path("link"))), Some(Errno::PERM));
    assert_eq!(errno(File::create(path("fill")).unwrap().set_len(4 << 30)), Some(Errno::FBIG));
    assert_eq!(errno(fs::write(path("fill"), noise(2, 300_000))), Some(Errno::NOSPC));
    assert_eq!(errno(fs::create_dir(path("more"))), Some(Errno::NOSPC));
    assert_eq!(rustix::fs::statvfs(path("")).unwrap().f_bavail, 0);
    let seen = scratch.tree("mnt");
    assert!(scratch.read("mnt/dir/kept") == noise(1, 5000) && seen.len() == 3);
    assert!(
        scratch.read("mnt/fill").len() > 200_000
            && noise(2, 300_000).starts_with(&scratch.read("mnt/fill"))
    );
    mount.unmount();
    assert!(stored_tree(&scratch, "") == seen);

    let scratch = with_volume("xv6 --size 1M");
    let _mount = Mount::by(&scratch, MOUNT).unwrap();
    assert_eq!(errno(File::create(scratch.path("mnt/fifteen letters"))), Some(Errno::NAMETOOLONG));
    assert_eq!(errno(fs::write(scratch.path("mnt/large"), noise(1, 300_000))), Some(Errno::FBIG));
}

#[test]
fn a_reader_sees_each_write_to_a_file_that_is_still_being_made() {
    let scratch = with_volume("fat12 --size 1M");
    let Some(_mount) = Mount::by(&scratch, MOUNT) else { return };
    let writer = File::create(scratch.path("mnt/log")).unwrap();
    let reader = File::open(scratch.path("mnt/log")).unwrap();
    for (at, written, due) in [(0, "one", "one"), (3, " two", "one two"), (0, "ONE", "ONE two")] {
        writer.write_all_at(written.as_bytes(), at).unwrap();
        let mut seen = [0; 16];
        let len = reader.read_at(&mut seen, 0).unwrap();
        assert_eq!(&seen[..len], due.as_bytes());
    }
}

#[test]
fn a_name_that_is_removed_in_one_case_is_gone_in_all() {
    let scratch = with_volume("fat12 --size 1M");
    let Some(_mount) = Mount::by(&scratch, MOUNT) else { return };
    sh(&scratch, "cd mnt; mkdir dir; echo 1 > dir/file; cat DIR/FILE dir/file; rm Dir/FILE");
    sh(&scratch, "cd mnt; test ! -e dir/file; rmdir DIR; test ! -e dir; mkdir dir");
}

#[test]
fn an_open_file_outlives_its_name_and_the_reuse_of_its_clusters() {
    let scratch = with_volume("dufs --size 256K");
    let Some(mount) = Mount::by(&scratch, MOUNT) else { return };
    scratch.write("mnt/removed", noise(1, 60_000));
    scratch.write("mnt/replaced", noise(2, 60_000));
    mount.unmount();
    // A new mount, so that the kernel has none of the content.
    let mount = Mount::by(&scratch, MOUNT).unwrap();
    let files = ["mnt/removed", "mnt/replaced"].map(|path| File::open(scratch.path(path)).unwrap());
    sh(&scratch, "cd mnt; rm removed; echo new > new; mv new replaced");
    scratch.write("mnt/large", noise(3, 150_000));
    for (seed, mut file) in (1..).zip(files) {
        let mut content = Vec::new();
        io::copy(&mut file, &mut content).unwrap();
        assert!(content == noise(seed, 60_000) && file.metadata().unwrap().nlink() == 0);
    }
    mount.unmount();
    assert_eq!(stored_tree(&scratch, "").len(), 2);
}

#[test]
fn both_mounts_show_the_times_that_were_set() {
    const NOON: i64 = 1_600_084_800;
    let at = |seconds: i64| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds as u64);
    // FAT keeps the day of the last access, and DUFS none.
    for (format, accessed) in
        [("blockfat", NOON), ("treefs", NOON), ("fat12", NOON - 12 * 3600), ("dufs", NOON + 90_000)]
    {
        let scratch = with_volume(&format!("{format} --size 1M"));
        scratch.run(&format!("dufs-edit mkdir v.img /dir --format {format}")).exits(0);
        let Some(mount) = Mount::by(&scratch, MOUNT) else { return };
        let times = FileTimes::new().set_accessed(at(NOON)).set_modified(at(NOON + 90_000));
        let facts = |path: &str| fs::metadata(scratch.path(path)).unwrap();
        File::open(scratch.path("mnt/dir")).unwrap().set_times(times).unwrap();
        assert_eq!(facts("mnt/dir").mtime(), NOON + 90_000, "{format}");
        File::create(scratch.path("mnt/dir/file")).unwrap().set_times(times).unwrap();
        File::create(scratch.path("mnt/log")).unwrap().set_times(times).unwrap();
        sh(&scratch, "echo more >> mnt/log");
        let check = || {
            let file = facts("mnt/dir/file");
            assert_eq!((file.atime(), file.mtime()), (accessed, NOON + 90_000), "{format}");
            assert!(
                ["mnt/dir", "mnt/log"].iter().all(|path| facts(path).mtime() > NOON + 90_000),
                "{format}"
            );
        };
        check();
        mount.unmount();
        let _mount = Mount::by(&scratch, "dufs-inspect mount v.img").unwrap();
        check();
    }
}

#[test]
fn both_mounts_show_hard_links_as_one_file() {
    let scratch = Scratch::new();
    scratch.make_hard_link();
    let facts = |path: &str| {
        fs::metadata(scratch.path(path)).map(|facts| (facts.ino(), facts.nlink())).unwrap()
    };
    for command in ["dufs-inspect mount v.img", MOUNT] {
        let Some(mount) = Mount::by(&scratch, command) else { return };
        assert!(facts("mnt/a") == facts("mnt/b") && facts("mnt/a").1 == 2, "{command}");
        if command == MOUNT {
            sh(
                &scratch,
                "cd mnt; printf 1 >> a; rm a; printf 2 >> b; mkdir -p d/e/f; find d | grep f",
            );
            assert_eq!((facts("mnt/b").1, facts("mnt/d").1), (1, 2));
        }
        mount.unmount();
    }
    assert_eq!(stored_tree(&scratch, "")[Path::new("b")], Some(b"linked12".to_vec()));
}

#[test]
fn a_file_and_a_directory_of_one_name_can_both_be_reached() {
    let scratch = Scratch::with_card();
    scratch.run("dufs-edit mkdir card.img /hello.txt").exits(0);
    let Some(mount) = Mount::by(&scratch, "dufs-edit mount card.img") else { return };
    sh(&scratch, "cd mnt; test -f hello.txt; echo 1 > hello~1.txt/in; mv hello~1.txt dir");
    mount.unmount();
    scratch.run("dufs-inspect cat card.img /dir/in").exits(0).prints("1");
}

#[test]
fn everyday_programs_work_on_fat32() {
    if lacks(&["cp", "tar", "rsync", "sed", "git", "fsck.fat"]) {
        return;
    }
    let scratch = with_volume("fat32 --size 64M");
    for (seed, name) in (0..).zip(["a.txt", "sub/Read Me", "sub/deep/größe.bin"]) {
        scratch.write(format!("tree/{name}"), noise(seed, 70_001 * seed as usize));
    }
    let Some(mount) = Mount::by(&scratch, MOUNT) else { return };
    sh(&scratch, "cp -a tree mnt/cp; rsync -rt tree/ mnt/rsync; tar c tree | tar x -C mnt");
    for copy in ["mnt/cp", "mnt/rsync", "mnt/tree"] {
        assert!(scratch.tree(copy) == scratch.tree("tree"), "{copy}");
    }
    // `sed -i` saves as editors do: to a new file, which it renames over the old.
    let git = "git -c user.name=n -c user.email=n@example.org";
    sh(
        &scratch,
        &format!(
            "cd mnt/tree; {git} init -q; echo old > note; {git} add .; {git} commit -qm one
         sed -i s/old/new/ note; {git} commit -qam two; {git} gc -q; {git} fsck --strict"
        ),
    );
    mount.unmount();
    scratch.run("fsck.fat -n v.img").exits(0);
    stored_tree(&scratch, "");
    sh(&scratch, "cd stored/tree; git fsck --strict; git show HEAD:note").prints("new");
}

#[test]
fn changes_are_written_unasked_and_on_ctrl_c() {
    let scratch = with_volume("fat12 --size 1M");
    let Some(mount) = Mount::by(&scratch, MOUNT) else { return };
    scratch.run("dufs-edit mkdir v.img /x").exits(8).says("locked");
    scratch.write("mnt/waits", "unasked");
    let is_written = || scratch.read("v.img").windows(7).any(|bytes| bytes == b"unasked");
    // Only a mount that never writes by itself takes this many tries.
    assert!((0..600).any(|_| {
        std::thread::sleep(Duration::from_millis(100));
        is_written()
    }));
    let mut still_open = File::create(scratch.path("mnt/open")).unwrap();
    still_open.write_all(b"last").unwrap();
    mount.ends_cleanly_by("kill -INT PID");
    assert_eq!(stored_tree(&scratch, "")[Path::new("open")], Some(b"last".to_vec()));
    assert!(!scratch.path("v.img.undo").exists());
}

#[test]
fn under_dffs_old_fragments_are_joined_and_new_files_get_their_headspace() {
    let scratch = with_volume("fat16 --size 8M --cluster 1K");
    scratch.write("part", noise(1, 1024));
    scratch
        .feed("dufs-edit shell v.img", "put part split\nput part next\nappend part split")
        .exits(0);
    scratch.run("dufs-fsck --dffs v.img").exits(4);
    let Some(mount) = Mount::by(&scratch, &format!("{MOUNT} --dffs --headspace 8")) else { return };
    sh(&scratch, "cp part mnt/a; cp part mnt/b");
    mount.unmount();
    scratch.run("dufs-fsck --dffs --strict v.img").exits(0);
    let start = |path: &str| {
        scratch.run(&format!("dufs-inspect stat --json v.img {path}")).json()["runs"][0]["offset"]
            .as_u64()
            .unwrap()
    };
    assert_eq!(start("/b") - start("/a"), 9 * 1024);
}

#[test]
fn a_volume_that_is_damaged_or_baked_is_not_mounted() {
    let scratch = Scratch::with_card();
    fs::create_dir(scratch.path("mnt")).unwrap();
    scratch.run("dufs-edit mount card.img tree").exits(8).says("Name an empty directory");
    scratch.run("dufs-edit mount card.img mnt --journal mnt/j").exits(8).says("inside the mount");
    scratch.run("dufs-edit bake card.img").exits(0);
    scratch.run("dufs-edit mount card.img mnt").exits(8).says("unbake");
    scratch.damage("card.img", 0);
    scratch.run("dufs-edit mount card.img mnt").exits(4).says("dufs-fsck --repair");
}

#[test]
fn after_a_short_write_a_reader_sees_only_what_was_stored() {
    for format in ["fat12 --size 256K", "exfat --size 1M", "dufs --size 256K"] {
        let scratch = with_volume(format);
        let Some(mount) = Mount::by(&scratch, MOUNT) else { return };
        let mut due = noise(1, 50_000);
        scratch.write("mnt/file", &due);
        assert_eq!(
            errno(fs::write(scratch.path("mnt/fill"), noise(2, 1 << 20))),
            Some(Errno::NOSPC)
        );
        let file = File::options().read(true).write(true).open(scratch.path("mnt/file")).unwrap();
        for (seed, at) in (3..).zip([13_656, 0, 40_960]) {
            assert!(scratch.read("mnt/file") == due, "{format}");
            let bytes = noise(seed, 120_000);
            let len = file.write_at(&bytes, at as u64).unwrap();
            assert!(len < bytes.len());
            due.splice(at..due.len().min(at + len), bytes[..len].iter().copied());
        }
        assert!(scratch.read("mnt/file") == due, "{format}");
        drop(file);
        mount.unmount();
        assert!(stored_tree(&scratch, "")[Path::new("file")] == Some(due), "{format}");
    }
}

#[test]
fn a_rename_may_change_only_the_case() {
    for format in ["fat12 --size 1M", "exfat --size 2M"] {
        let scratch = with_volume(format);
        if Mount::by(&scratch, MOUNT).map(Mount::unmount).is_none() {
            return;
        }
        scratch.write(
            "script",
            "cd mnt; mkdir dir; echo kept > dir/a.txt; echo 2 > dir/b
             mv dir/a.txt dir/A.TXT; mv dir Dir; mv Dir/b Dir/B
             for taken in 'cp Dir/A.TXT Dir/a.txt' 'mkdir Dir/b' 'touch DIR'
             do $taken 2>&1 | grep 'File exists'; done
             # GNU mv 9.1 words this refusal differently from run to run.
             ! mv Dir/B Dir/a.txt",
        );
        scratch.run(&format!("{MOUNT} --exact-case mnt -- sh -e script")).exits(0);
        // Without the flag both spellings are one file, which cp must not empty.
        scratch.run(&format!("{MOUNT} mnt -- cp mnt/Dir/A.TXT mnt/dir/a.txt")).exits(1);
        let tree = stored_tree(&scratch, "");
        assert_eq!(tree.keys().collect::<Vec<_>>(), ["Dir", "Dir/A.TXT", "Dir/B"].map(Path::new));
        assert_eq!(scratch.read("stored/Dir/A.TXT"), b"kept\n");
    }
}
