//! The writable mount without the kernel: random calls against a model, under power cuts.

use std::sync::Arc;

use fuser::Errno;

use super::sample::{Recipe, Tree, flatten, noise};
use super::simulator::{Faults, Simulator, State};
use crate::device::{Shared, Span};
use crate::editor::Placement;
use crate::format::disk::Location;
use crate::format::{self, Options};
use crate::model::{Kind, NodeId};
use crate::ui::mount::WritableVolume;
use crate::write::journal::{Host, Journal};

type Mounted = WritableVolume<Simulator>;

const NAMES: [&str; 7] =
    ["a", "b.txt", "Mixed.Case", "LONG N~1", "long name 1", "long name 2", "é"];

fn disk_with(image: &Shared, faults: Faults) -> Simulator {
    Simulator::new(&State { image: flatten(image.as_ref()), journal: None }, faults)
}

fn mount(disk: &Simulator, options: &Options) -> Mounted {
    let analysis = format::open(&(disk.image() as Shared), options).unwrap();
    let whole = Span::new(0, if options.can_grow { u64::MAX } else { disk.image().len() });
    let location = Location {
        partition: None,
        span: whole,
        can_grow: options.can_grow,
        kind: String::new(),
        read_only: None,
        neighbour: None,
    };
    let placement = Placement::for_edits(options.dffs, options.dffs.into());
    WritableVolume::new(Journal::open(disk.clone()).unwrap(), location, analysis, placement)
        .unwrap()
}

/// The tree that the next run finds, on a volume in which a repair would have nothing to do.
fn recovered_tree(state: &State, options: &Options) -> Tree {
    let disk = Simulator::new(state, Faults::default());
    Journal::open(disk.clone()).and_then(|mut journal| journal.finish()).unwrap();
    let image: Shared = Arc::new(disk.now().image);
    let analysis = format::open(&image, &Options { thorough: true, ..*options }).unwrap();
    assert!(
        analysis.findings.iter().all(|finding| finding.fix.is_none()),
        "{:?}",
        analysis.findings
    );
    super::sample::tree_of(&analysis)
}

fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

struct Trial {
    volume: Mounted,
    model: Tree,
    random: fastrand::Rng,
    longest: usize,
    /// What the format rounds sizes up to.
    size_step: usize,
    refusals_for_room: usize,
}

impl Trial {
    fn new(recipe: &Recipe, disk: &Simulator, options: &Options, seed: u64) -> Self {
        let analysis = recipe.open(&(disk.image() as Shared));
        Self {
            model: super::sample::tree_of(&analysis),
            size_step: analysis.writer().unwrap().stored_size(1) as usize,
            volume: mount(disk, options),
            random: fastrand::Rng::with_seed(seed),
            longest: (40 * recipe.stride()).min(50_000),
            refusals_for_room: 0,
        }
    }

    fn node(&mut self, path: &str) -> NodeId {
        let names = path.split('/').skip(1);
        names.fold(NodeId::ROOT, |dir, name| self.volume.lookup(dir, name.as_bytes()).unwrap())
    }

    fn place<'a>(&mut self, path: &'a str) -> (NodeId, &'a [u8]) {
        let (dir, name) = path.rsplit_once('/').unwrap();
        (self.node(dir), name.as_bytes())
    }

    fn pick(&mut self, wanted: impl Fn(&Option<Vec<u8>>) -> bool) -> Option<String> {
        let paths = self.model.iter().filter(|(_, content)| wanted(content));
        self.random.choice(paths.map(|(path, _)| path).collect::<Vec<_>>()).cloned()
    }

    /// A path in a directory that exists. It may be taken.
    fn any_path(&mut self) -> Option<String> {
        let in_root = self.random.u8(..4) == 0;
        let dir = if in_root { String::new() } else { self.pick(Option::is_none)? };
        Some(format!("{dir}/{}", self.random.choice(NAMES)?))
    }

    fn length(&mut self) -> usize {
        let most = self.longest >> self.random.usize(..6);
        self.random.usize(..=most)
    }

    fn has_children(&self, dir: &str) -> bool {
        self.model.keys().any(|path| path != dir && is_within(path, dir))
    }

    /// The result of a call that took effect. One that the host would allow may lack room.
    fn expect<T>(&mut self, outcome: Result<T, Errno>, refusal: Option<Errno>) -> Option<T> {
        if refusal.is_none() && matches!(outcome, Err(Errno::ENOSPC | Errno::EFBIG)) {
            self.refusals_for_room += 1;
        } else {
            assert_eq!(outcome.as_ref().err(), refusal.as_ref(), "{:?}", self.volume.failure());
        }
        outcome.ok()
    }

    fn resize_model(&mut self, path: &str, size: usize) -> &mut Vec<u8> {
        let content = self.model.get_mut(path).unwrap().as_mut().unwrap();
        content.resize(size, 0);
        content.resize(size.next_multiple_of(self.size_step), 0);
        content
    }

    /// Makes one call, and changes the model if it took effect.
    fn step(&mut self) -> Option<()> {
        match self.random.u8(..16) {
            0..3 => self.create(Kind::File),
            3 => self.create(Kind::Dir),
            4..9 => self.write(),
            9 => {
                let (path, size) = (self.pick(Option::is_some)?, self.length());
                let file = self.node(&path);
                let outcome = self.volume.truncate(file, size as u64);
                self.expect(outcome, None)?;
                self.resize_model(&path, size);
                Some(())
            }
            10 => self.remove(),
            11..14 => self.rename(),
            14 => {
                let path = self.pick(Option::is_some)?;
                let file = self.node(&path);
                assert!(self.volume.read(file, Span::new(0, 1 << 30)).ok() == self.model[&path]);
                Some(())
            }
            _ => {
                self.volume.sync().unwrap();
                Some(())
            }
        }
    }

    fn create(&mut self, kind: Kind) -> Option<()> {
        let path = self.any_path()?;
        let (dir, name) = self.place(&path);
        let outcome = self.volume.create(dir, name, kind);
        self.expect(outcome, self.model.contains_key(&path).then_some(Errno::EEXIST))?;
        self.model.insert(path, (kind == Kind::File).then(Vec::new));
        Some(())
    }

    fn write(&mut self) -> Option<()> {
        let path = self.pick(Option::is_some)?;
        let (file, size) = (self.node(&path), self.model[&path].as_ref()?.len());
        let at = if self.random.bool() { size } else { self.length() };
        let bytes = noise(self.random.u64(..), 1 + self.length());
        let outcome = self.volume.write(file, at as u64, &bytes);
        let len = self.expect(outcome, None)?;
        self.resize_model(&path, size.max(at + len))[at..][..len].copy_from_slice(&bytes[..len]);
        Some(())
    }

    fn remove(&mut self) -> Option<()> {
        let path = self.pick(|_| true)?;
        let kind = if self.model[&path].is_some() { Kind::File } else { Kind::Dir };
        let (dir, name) = self.place(&path);
        let outcome = self.volume.remove(dir, name, kind);
        self.expect(outcome, self.has_children(&path).then_some(Errno::ENOTEMPTY))?;
        self.model.remove(&path).map(drop)
    }

    fn rename(&mut self) -> Option<()> {
        let from = self.pick(|_| true)?;
        let to = if self.random.bool() { self.any_path() } else { self.pick(|_| true) }?;
        // The kernel itself answers these.
        if is_within(&to, &from) || is_within(&from, &to) {
            return None;
        }
        let refusal = match (&self.model[&from], self.model.get(&to)) {
            (Some(_), Some(None)) => Some(Errno::EISDIR),
            (None, Some(Some(_))) => Some(Errno::ENOTDIR),
            _ => self.has_children(&to).then_some(Errno::ENOTEMPTY),
        };
        let (old, new) = (self.place(&from), self.place(&to));
        let outcome = self.volume.rename(old, new);
        self.expect(outcome, refusal)?;
        let moved: Vec<_> = self.model.extract_if(.., |path, _| is_within(path, &from)).collect();
        self.model.extend(
            moved.into_iter().map(|(path, content)| (path.replacen(&from, &to, 1), content)),
        );
        Some(())
    }
}

fn options_for(recipe: &Recipe, seed: u64) -> Options {
    Options { dffs: seed % 2 == 1 && recipe.format.starts_with("fat"), ..recipe.options() }
}

pub fn match_a_model(recipe: &Recipe) {
    let sample = recipe.sample();
    for seed in super::rounds(2) {
        let (disk, options) = (disk_with(&sample, Faults::default()), options_for(recipe, seed));
        let mut trial = Trial::new(recipe, &disk, &options, seed);
        for step in 0..400 {
            trial.step();
            if step % 50 == 49 {
                trial.volume.sync().unwrap();
                assert!(
                    recovered_tree(&disk.now(), &options) == trial.model,
                    "seed {seed}, step {step}"
                );
            }
        }
        let is_small = recipe.size <= 96 << 10 && recipe.format != "treefs";
        assert!(trial.refusals_for_room > 0 || !is_small, "seed {seed}: it never filled up");
    }
}

pub fn survive_power_cuts(recipe: &Recipe) {
    let sample = recipe.sample();
    for seed in super::rounds(2) {
        let (disk, options) = (disk_with(&sample, Faults::default()), options_for(recipe, seed));
        let mut trial = Trial::new(recipe, &disk, &options, seed);
        trial.volume.batch_bytes = trial.longest as u64;
        let (mut durable, mut batches) = (trial.model.clone(), 0);
        while batches < 3 {
            let first = disk.operations();
            trial.step();
            if disk.operations() == first {
                continue;
            }
            for count in first..=disk.operations() {
                let tree = recovered_tree(&disk.cut(count, 2 + seed), &options);
                let is_old = tree == durable && count < disk.operations();
                assert!(is_old || tree == trial.model, "seed {seed}, cut after operation {count}");
            }
            let nothing_unsynced = disk.cut(disk.operations(), 0);
            assert!(nothing_unsynced.journal.is_none());
            assert!(recovered_tree(&nothing_unsynced, &options) == trial.model, "seed {seed}");
            (durable, batches) = (trial.model.clone(), batches + 1);
        }
    }
}

#[test]
fn a_batch_that_cannot_be_written_stops_the_mount_and_harms_nothing() {
    let recipe = &super::fat12::RECIPE;
    let (sample, options) = (recipe.sample(), recipe.options());
    let write = |disk: &Simulator| {
        let mut volume = mount(disk, &options);
        let file = volume.create(NodeId::ROOT, b"new", Kind::File).unwrap();
        volume.write(file, 0, &noise(1, 2000)).unwrap();
        (volume.sync(), volume)
    };
    let whole = disk_with(&sample, Faults::default());
    write(&whole).0.unwrap();
    let trees = [recipe.healthy_tree(&sample).unwrap(), recovered_tree(&whole.now(), &options)];
    for failing in 0..whole.operations() {
        let disk =
            disk_with(&sample, Faults { failing: Some((failing, true)), ..Faults::default() });
        let (synced, mut volume) = write(&disk);
        assert_eq!(synced, Err(Errno::EIO));
        assert_eq!(volume.lookup(NodeId::ROOT, b"docs"), Err(Errno::EIO));
        assert!(volume.close().unwrap_err().to_string().contains("last sync"));
        assert!(trees.contains(&recovered_tree(&disk.now(), &options)), "operation {failing}");
    }
}

#[test]
fn a_file_that_is_removed_while_open_stays_usable_and_is_gone_from_the_image() {
    let recipe = &super::dufs::RECIPE;
    let disk = disk_with(&recipe.sample(), Faults::default());
    let mut trial = Trial::new(recipe, &disk, &recipe.options(), 0);
    let (file, mut content) =
        (trial.node("/long.bin"), trial.model.remove("/long.bin").unwrap().unwrap());
    trial.volume.open(file).unwrap();
    trial.volume.remove(NodeId::ROOT, b"long.bin", Kind::File).unwrap();
    trial.volume.sync().unwrap();
    assert!(recovered_tree(&disk.now(), &recipe.options()) == trial.model);
    trial.volume.write(file, 3, b"new").unwrap();
    content[3..6].copy_from_slice(b"new");
    assert!(trial.volume.read(file, Span::new(0, 1 << 20)) == Ok(content));
    assert_eq!(trial.volume.attributes(file).unwrap().nlink, 0);
    trial.volume.release(file);
    assert_eq!(trial.volume.open(file), Err(Errno::ESTALE));
}

#[test]
fn a_format_with_no_fixed_size_fills_its_partition_and_no_more() {
    let recipe = &super::treefs::RECIPE;
    let mut image = flatten(recipe.sample().as_ref());
    image.set_len(6000);
    let disk = disk_with(&(Arc::new(image) as Shared), Faults::default());
    let options = Options { can_grow: false, ..recipe.options() };
    let mut volume = mount(&disk, &options);
    let (file, mut size) = (volume.create(NodeId::ROOT, b"fill", Kind::File).unwrap(), 0);
    while let Ok(len) = volume.write(file, size as u64, &[7; 1000]) {
        size += len;
    }
    assert_eq!(volume.create(NodeId::ROOT, b"more", Kind::File), Err(Errno::ENOSPC));
    volume.close().unwrap();
    assert!(size > 2000 && disk.image().len() == 6000);
    assert_eq!(recovered_tree(&disk.now(), &options)["/fill"], Some(vec![7; size]));
}

#[test]
fn files_that_grow_side_by_side_get_few_pieces() {
    let recipe = &super::fat32::RECIPE;
    let disk = disk_with(&recipe.empty(), Faults::default());
    let mut volume = mount(&disk, &recipe.options());
    let files = [b"a", b"b"].map(|name| volume.create(NodeId::ROOT, name, Kind::File).unwrap());
    let piece = noise(1, 16 << 10);
    for chunk in Span::new(0, 3 << 20).chunks(piece.len() as u64) {
        for file in files {
            volume.write(file, chunk.start, &piece).unwrap();
        }
    }
    volume.close().unwrap();
    let fragments = recipe.open(&(disk.image() as Shared)).volume.fragments();
    assert!(fragments <= 9, "{fragments} fragments from 384 writes");
}

#[test]
fn a_small_batch_does_not_read_a_large_volume_again() {
    let recipe = &super::fat32::RECIPE;
    let disk = disk_with(&recipe.empty(), Faults::default());
    let mut volume = mount(&disk, &recipe.options());
    for number in 0..6000 {
        volume.create(NodeId::ROOT, format!("{number}").as_bytes(), Kind::File).unwrap();
    }
    let file = volume.create(NodeId::ROOT, b"log", Kind::File).unwrap();
    volume.sync().unwrap();
    let mut costs = Vec::new();
    for at in 0..12 {
        let before = disk.bytes_read();
        volume.write(file, at, b"x").unwrap();
        volume.sync().unwrap();
        costs.push(disk.bytes_read() - before);
    }
    // The root alone has 32 bytes for each file. One batch in seven pays for a whole check.
    let checked = costs.iter().filter(|&&bytes| bytes > 6000 * 32).count();
    assert!((1..=2).contains(&checked), "{costs:?}");
}
