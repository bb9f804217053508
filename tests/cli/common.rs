//! A scratch directory to run the commands in, and what to ask of the result.

use std::collections::BTreeMap;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(120);

/// Relative paths, each with its content; `None` for a directory.
pub type Tree = BTreeMap<PathBuf, Option<Vec<u8>>>;

/// One of our binaries, as built for this machine.
pub fn native(program: &str) -> PathBuf {
    Path::new(env!("CARGO_BIN_EXE_dufs-fsck")).with_file_name(program)
}

/// One of our binaries, or an outside tool, which may be in an `sbin` directory.
fn locate(program: &str) -> Option<PathBuf> {
    if program.starts_with("dufs-") {
        // `.ci/cross` gives scripts that run the programs of another platform.
        let wrapped = std::env::var_os("DUFS_TEST_BIN").map(|bin| Path::new(&bin).join(program));
        return Some(wrapped.unwrap_or_else(|| native(program)));
    }
    let path = std::env::var_os("PATH").unwrap_or_default();
    let places = std::env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    places.map(|place| place.join(program)).find(|path| path.is_file())
}

pub fn is_installed(tool: &str) -> bool {
    locate(tool).is_some()
}

/// Says that the running test is skipped, past the harness's capture of output.
pub fn skip(why: &str) {
    let test = std::thread::current();
    let _ = writeln!(std::io::stderr(), "skipped {}: {why}", test.name().unwrap_or("a test"));
}

/// Whether a test must be skipped for want of an outside tool. Under `CI=true` it fails instead.
pub fn lacks(tools: &[&str]) -> bool {
    let Some(tool) = tools.iter().find(|tool| locate(tool).is_none()) else { return false };
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{tool} is needed under CI=true");
    skip(&format!("{tool} is not installed"));
    true
}

/// Bytes that neither repeat nor compress.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With `tree/`, and `card.img`: a DUFS volume of 256 KiB, in 512-byte clusters, that holds it.
    pub fn with_card() -> Self {
        let scratch = Self::new();
        scratch.write("tree/hello.txt", "Hello, world\n");
        scratch.write("tree/docs/big.bin", noise(1, 20_000));
        scratch.write("tree/docs/empty", "");
        scratch.write("tree/docs/old/note.txt", "an old note\n");
        scratch
            .run("dufs-edit create card.img --format dufs --size 256K --cluster 512 --label CARD --from tree")
            .exits(0);
        scratch
    }

    /// Gives the DUFS volume that starts at `start` an error that a repair mends without loss.
    pub fn damage(&self, image: &str, start: u64) {
        const FREE_COUNT: u64 = 0x30;
        self.patch(image, start + FREE_COUNT, &[0, 0, 0, 1]);
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    /// Makes the directories above the file too.
    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }

    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    /// Changes an exFAT file with a short name, and the checksum of its entry set.
    pub fn set_valid_length(&self, image: &str, path: &str, len: u64) {
        let set = self.field_offset(image, path, "type");
        self.patch(image, set + 40, &len.to_le_bytes());
        let bytes = &self.read(image)[set as usize..][..96];
        let summed = bytes[..2].iter().chain(&bytes[4..]);
        let sum = summed.fold(0u16, |sum, &byte| sum.rotate_right(1).wrapping_add(byte.into()));
        self.patch(image, set + 2, &sum.to_le_bytes());
    }

    pub fn patch(&self, name: &str, at: u64, bytes: &[u8]) {
        let file = std::fs::File::options().write(true).open(self.path(name)).unwrap();
        file.write_all_at(bytes, at).unwrap();
    }

    /// Everything below a directory. A symbolic link counts as a file that holds its target.
    pub fn tree(&self, name: &str) -> Tree {
        let (top, mut tree) = (self.path(name), Tree::new());
        let mut pending = vec![top.clone()];
        while let Some(directory) = pending.pop() {
            for path in std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
                let content = match path.read_link() {
                    Ok(target) => Some(target.into_os_string().into_encoded_bytes()),
                    Err(_) => (!path.is_dir()).then(|| self.read(&path)),
                };
                pending.extend(content.is_none().then(|| path.clone()));
                tree.insert(path.strip_prefix(&top).unwrap().into(), content);
            }
        }
        tree
    }

    /// Where a field of the entry at `path` lies in the image.
    pub fn field_offset(&self, image: &str, path: &str, field: &str) -> u64 {
        let stat = self.run(&format!("dufs-inspect stat --json {image} {path}")).exits(0).json();
        let fields = stat["entry"]["fields"].as_array().unwrap();
        fields.iter().find(|found| found["name"] == field).unwrap()["offset"].as_u64().unwrap()
    }

    /// Makes `v.img`, an xv6 volume on which `/a` and `/b` are one file, which holds "linked".
    pub fn make_hard_link(&self) {
        self.run("dufs-edit create v.img --format xv6 --size 1M").exits(0);
        self.write("linked", "linked");
        self.feed("dufs-edit shell v.img", "put linked a\nput linked b\nrm b").exits(0);
        let root = self.run("dufs-inspect stat --json v.img /").json();
        let entry_of_a = root["runs"][0]["offset"].as_u64().unwrap() + 2 * 16;
        let inode = self.read("v.img")[entry_of_a as usize];
        self.patch("v.img", self.field_offset("v.img", "/a", "link count"), &[2]);
        self.patch("v.img", entry_of_a + 16, &[inode, 0, b'b']);
        self.run("dufs-fsck v.img").exits(0);
    }

    /// A program and its arguments, split at spaces, to be run in this directory.
    pub fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(locate(words.next().unwrap()).unwrap());
        command.args(words).current_dir(self.0.path()).env("TZ", "UTC");
        command.env_remove("SOURCE_DATE_EPOCH").env("XDG_STATE_HOME", self.path("state"));
        command
    }

    pub fn run(&self, line: &str) -> Ran {
        self.feed(line, [])
    }

    /// Runs a command with `input` on a pipe to its standard input.
    pub fn feed(&self, line: &str, input: impl Into<Vec<u8>>) -> Ran {
        Ran::of(self.command(line), input)
    }
}

/// A command that has ended.
pub struct Ran {
    command: String,
    /// `None` if a signal ended it.
    pub status: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: Command, input: impl Into<Vec<u8>>) -> Self {
        let shown = format!("{command:?}");
        let mut command = assert_cmd::Command::from_std(command);
        let output = command.timeout(PATIENCE).write_stdin(input).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr).into();
        Self { command: shown, status: output.status.code(), stdout: output.stdout, stderr }
    }

    #[track_caller]
    fn require(self, holds: bool, expectation: &str) -> Self {
        let Self { command, status, stderr, .. } = &self;
        assert!(holds, "expected {expectation}\n{command}: {status:?}\n{}\n{stderr}", self.text());
        self
    }

    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        let holds = self.status == Some(status);
        self.require(holds, &format!("exit status {status}"))
    }

    /// Standard output has `words`, where any run of spaces counts as one.
    #[track_caller]
    pub fn prints(self, words: &str) -> Self {
        let text = self.text();
        let squeezed: Vec<&str> = text.split(' ').filter(|word| !word.is_empty()).collect();
        self.require(squeezed.join(" ").contains(words), &format!("{words:?} on stdout"))
    }

    /// Standard error has `words`.
    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        let holds = self.stderr.contains(words);
        self.require(holds, &format!("{words:?} on stderr"))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into()
    }

    /// Standard output, which must be exactly one JSON document.
    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_slice(&self.stdout) {
            Ok(document) => document,
            Err(error) => panic!("{}: {error}\n{}\n{}", self.command, self.text(), self.stderr),
        }
    }
}

/// The value of `key` in each element of an array.
pub fn column(array: &Value, key: &str) -> Value {
    array.as_array().unwrap().iter().map(|element| element[key].clone()).collect()
}
