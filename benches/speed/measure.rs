//! Timing commands side by side.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use rustix::fs::{SeekFrom, seek};

use crate::shape::Shape;
use crate::{exfat, images};

/// A command line, split at spaces, and a shell line that runs untimed before each round.
pub struct Work {
    pub prepare: String,
    pub line: String,
    /// The exit status that it must end with.
    pub status: i32,
}

pub fn work(prepare: &str, line: &str) -> Work {
    // A repair that succeeds says so with 1.
    Work { prepare: prepare.into(), line: line.into(), status: line.contains("--repair").into() }
}

pub struct Cost {
    pub seconds: f64,
    pub mebibytes: f64,
}

impl std::fmt::Display for Cost {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{:.1} ms, {:.1} MiB", self.seconds * 1000.0, self.mebibytes)
    }
}

pub struct Bench {
    pub directory: PathBuf,
}

impl Bench {
    fn command(&self, line: &str) -> Command {
        let ours = Path::new(env!("CARGO_BIN_EXE_dufs-fsck")).with_file_name("");
        let path = format!(
            "{}:{}:/usr/sbin:/sbin",
            ours.display(),
            std::env::var("PATH").unwrap_or_default()
        );
        let mut words = line.split(' ');
        let mut command = Command::new(words.next().unwrap_or_default());
        command.args(words).env("PATH", path).current_dir(&self.directory);
        command.stdout(Stdio::null()).stderr(Stdio::null());
        command
    }

    pub fn shell(&self, line: &str) -> io::Result<()> {
        if !self.command("sh -c").arg(line).status()?.success() {
            return Err(io::Error::other(format!("`{line}` failed")));
        }
        Ok(())
    }

    fn run(&self, work: &Work, wrapper: &str) -> io::Result<f64> {
        self.shell(&work.prepare)?;
        let line = format!("{wrapper}{}", work.line);
        let start = Instant::now();
        let status = self
            .command(&line)
            .status()
            .map_err(|error| io::Error::other(format!("`{line}`: {error}")))?;
        if status.code() != Some(work.status) {
            return Err(io::Error::other(format!("`{line}` ended with {status}")));
        }
        Ok(start.elapsed().as_secs_f64())
    }

    /// One run, with any exit status.
    pub fn seconds(&self, line: &str) -> io::Result<f64> {
        let start = Instant::now();
        self.command(line).status()?;
        Ok(start.elapsed().as_secs_f64())
    }

    /// One run of a peer that may fail or take very long.
    pub fn once(&self, line: &str) -> io::Result<String> {
        const PATIENCE: u32 = 60;
        let start = Instant::now();
        let status = self.command(&format!("timeout {PATIENCE} {line}")).status()?;
        let seconds = start.elapsed().as_secs_f64();
        Ok(match status.code() {
            Some(124) => format!("over {PATIENCE} s"),
            Some(code) => format!("{seconds:.1} s, status {code}"),
            None => format!("{seconds:.1} s, {status}"),
        })
    }

    /// Writes the image called `name`, whose first word is its format, unless it is there.
    pub fn make(&self, name: &str, shape: &Shape) -> io::Result<()> {
        let path = self.directory.join(name);
        match name.split('-').next() {
            _ if path.exists() => Ok(()),
            Some("dufs") => images::dufs(&path, shape),
            Some("exfat") => exfat::write(&path, shape),
            _ => images::fat32(&path, shape),
        }
    }

    /// The median time that one thread takes to read an image's metadata and do nothing with it.
    /// The files' content is left as holes, so the metadata is all the rest.
    pub fn bare_read(&self, name: &str) -> io::Result<f64> {
        let file = File::open(self.directory.join(name))?;
        let (mut written, mut at) = (Vec::new(), 0);
        while let Ok(start) = seek(&file, SeekFrom::Data(at)) {
            at = seek(&file, SeekFrom::Hole(start))?;
            written.push(start..at);
        }
        let (mut buffer, mut times) = (vec![0; 128 << 10], Vec::new());
        for _ in 0..15 {
            let start = Instant::now();
            for range in &written {
                for at in range.clone().step_by(buffer.len()) {
                    let len = buffer.len().min((range.end - at) as usize);
                    file.read_exact_at(&mut buffer[..len], at)?;
                }
            }
            times.push(start.elapsed().as_secs_f64());
        }
        times.sort_by(f64::total_cmp);
        Ok(times[times.len() / 2])
    }

    /// The median of rounds in which the commands take turns. A first run of each, under GNU
    /// time, gives the peak resident memory and warms the cache.
    pub fn compare<const N: usize>(&self, works: [Work; N]) -> io::Result<[Cost; N]> {
        let mut costs = [const { Cost { seconds: 0.0, mebibytes: 0.0 } }; N];
        for (work, cost) in works.iter().zip(&mut costs) {
            self.run(work, "time -q -f %M -o memory.txt ")?;
            let kibibytes = std::fs::read_to_string(self.directory.join("memory.txt"))?;
            cost.mebibytes = kibibytes.trim().parse::<f64>().map_err(io::Error::other)? / 1024.0;
        }
        let (mut times, start) = ([const { Vec::new() }; N], Instant::now());
        while times[0].len() < 3 || times[0].len() < 15 && start.elapsed().as_secs() < 6 {
            for (work, times) in works.iter().zip(&mut times) {
                times.push(self.run(work, "")?);
            }
        }
        for (times, cost) in times.iter_mut().zip(&mut costs) {
            times.sort_by(f64::total_cmp);
            cost.seconds = times[times.len() / 2];
        }
        Ok(costs)
    }
}
