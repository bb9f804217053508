//! `cargo bench --bench mount`: unpacking a tar archive through our mount and through exfat-fuse.
//!
//! It needs tar, fuse3, exfat-fuse and exfatprogs, and about 1 GiB in `TMPDIR`. exfat-fuse takes
//! only block devices, so its row needs root, for a loop device, and is left out otherwise.

use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

const ROUNDS: usize = 7;
const FORMATS: [&str; 3] = ["exfat", "fat32", "dufs"];
const EDIT: &str = env!("CARGO_BIN_EXE_dufs-edit");
const UNPACK: &str = "tar -xf files.tar --no-same-owner --no-same-permissions -C mnt";

/// Runs a line of sh in `directory`, and returns what it prints.
fn shell(directory: &Path, line: &str) -> io::Result<String> {
    let script = format!("PATH=$PATH:/usr/sbin:/sbin; {line}");
    let output = Command::new("sh").args(["-ec", &script]).current_dir(directory).output()?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(io::Error::other(format!("`{line}` failed: {}", said.trim())));
    }
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

/// 3,000 files of up to 8 KiB in 30 directories, and one of 128 MiB.
fn make_archive(directory: &Path) -> io::Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    let small =
        (0..3000).map(|n| (format!("dir-{}/small file {n}.txt", n % 30), 1 + n * 37 % 8192));
    for (name, len) in small.chain([("dir-0/large.bin".into(), 128 << 20)]) {
        let (path, mut bytes) = (directory.join("files").join(name), vec![0; len]);
        random.fill(&mut bytes);
        std::fs::create_dir_all(path.parent().unwrap_or(directory))?;
        std::fs::write(path, bytes)?;
    }
    shell(directory, "mkdir mnt; tar -cf files.tar files; rm -r files; sync files.tar").map(drop)
}

/// The peak resident memory of a running process, in MiB.
fn peak_memory(process: u32) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.split_whitespace().next()?.parse::<f64>().ok()? / 1024.0)
}

/// Seconds from the start of tar until all is on the disk, and the mount's memory.
fn through_ours(directory: &Path, format: &str) -> io::Result<(f64, Option<f64>)> {
    shell(
        directory,
        &format!("rm -f v.img; '{EDIT}' create v.img --format {format} --size 512M --cluster 4K"),
    )?;
    let mut command = Command::new(EDIT);
    command.args(["mount", "v.img", "mnt"]).current_dir(directory).stderr(Stdio::piped());
    let mut server = command.spawn()?;
    let mut said = String::new();
    if let Some(stderr) = &mut server.stderr {
        BufReader::new(stderr).read_line(&mut said)?;
    }
    if !said.contains("mounted on") {
        server.wait()?;
        return Err(io::Error::other(said));
    }
    let start = Instant::now();
    let unpacked = shell(directory, UNPACK);
    let memory = peak_memory(server.id());
    shell(directory, "fusermount3 -u mnt")?;
    if !server.wait()?.success() {
        return Err(io::Error::other("the mount failed"));
    }
    let seconds = start.elapsed().as_secs_f64();
    unpacked?;
    shell(directory, &format!("'{}' v.img", env!("CARGO_BIN_EXE_dufs-fsck")))?;
    Ok((seconds, memory))
}

/// Unmounting a block device waits for exfat-fuse, which syncs it.
fn through_exfat_fuse(directory: &Path) -> io::Result<f64> {
    shell(directory, "rm -f v.img; truncate -s 512M v.img; mkfs.exfat -c 4K v.img; sync v.img")?;
    let device = shell(directory, "losetup --find --show v.img")?;
    let timed = || {
        shell(directory, &format!("mount.exfat-fuse {device} mnt"))?;
        let start = Instant::now();
        let unpacked = shell(directory, UNPACK);
        shell(directory, "umount mnt")?;
        unpacked.map(|_| start.elapsed().as_secs_f64())
    };
    let seconds = timed();
    shell(directory, &format!("losetup --detach {device}"))?;
    seconds
}

fn median(mut seconds: Vec<f64>) -> f64 {
    seconds.sort_by(f64::total_cmp);
    seconds[seconds.len() / 2]
}

fn main() -> io::Result<()> {
    let scratch = tempfile::tempdir()?;
    let directory = scratch.path();
    make_archive(directory)?;
    // This first run also warms the cache.
    let has_peer = through_exfat_fuse(directory)
        .inspect_err(|error| eprintln!("no exfat-fuse: {error}"))
        .is_ok();
    let (mut peer, mut ours) = (Vec::new(), FORMATS.map(|_| (Vec::new(), 0.0)));
    for _ in 0..ROUNDS {
        if has_peer {
            peer.push(through_exfat_fuse(directory)?);
        }
        for (format, (times, most_memory)) in FORMATS.iter().zip(&mut ours) {
            let (seconds, memory) = through_ours(directory, format)?;
            times.push(seconds);
            *most_memory = memory.unwrap_or(0.0).max(*most_memory);
        }
    }
    println!("| Mount | Format | Time | Memory |\n|---|---|---|---|");
    if has_peer {
        println!("| exfat-fuse | exfat | {:.2} s | |", median(peer));
    }
    for (format, (times, memory)) in FORMATS.iter().zip(ours) {
        println!("| `dufs-edit mount` | {format} | {:.2} s | {memory:.0} MiB |", median(times));
    }
    Ok(())
}
