//! Volumes to test on, and what they hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::device::{Device, Memory, Overlay, Shared, Span, all_zero};
use crate::error::Result;
use crate::format::{self, Analysis, CreateOptions, Options};
use crate::model::{Kind, NodeId, Time};
use crate::write::plan::edit::{self, Edit};
use crate::write::plan::host_tree::HostEntry;
use crate::write::plan::repair::{self, Choice, Repair};

/// Paths, each with its content; `None` for a directory.
pub type Tree = BTreeMap<String, Option<Vec<u8>>>;

#[derive(Debug, Clone, Copy)]
pub struct Recipe {
    pub format: &'static str,
    pub dialect: Option<&'static str>,
    pub size: u64,
    pub unit_size: Option<u32>,
}

/// Bytes that are never zero and never repeat.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..len).map(|_| random.u8(1..)).collect()
}

pub fn host_file(content: &[u8]) -> [HostEntry; 1] {
    let content: Option<Shared> = Some(Arc::new(Memory(content.to_vec())));
    [HostEntry { path: "host".into(), content, modified: None, children: 0..0 }]
}

/// The same bytes, sparse, and no longer depending on other devices.
pub fn flatten(device: &dyn Device) -> Overlay {
    let mut copy = Overlay::blank(device.len());
    for part in device.data_in(Span::new(0, device.len())).iter().flat_map(|span| span.chunks(4096))
    {
        let bytes = device.bytes(part);
        if !all_zero(&bytes) {
            copy.write(part.start, &bytes);
        }
    }
    copy
}

pub fn same_bytes(a: &dyn Device, b: &dyn Device) -> bool {
    let whole = Span::new(0, a.len());
    let written = Span::merged([a.data_in(whole), b.data_in(whole)].concat());
    a.len() == b.len() && written.into_iter().all(|span| a.bytes(span) == b.bytes(span))
}

pub fn content_of(analysis: &Analysis, node: NodeId) -> Vec<u8> {
    let mut bytes = vec![0; analysis.volume.readable_len(node).min(1 << 20) as usize];
    analysis.read(node, 0, &mut bytes);
    bytes
}

pub fn tree_of(analysis: &Analysis) -> Tree {
    let volume = &analysis.volume;
    let content = |id| (volume[id].kind != Kind::Dir).then(|| content_of(analysis, id));
    volume.walk(NodeId::ROOT).map(|(id, _)| (volume.shown(id), content(id))).collect()
}

/// Repairs everything. What has no room goes to the plan's salvage list.
pub fn repair(before: &Analysis, image: &Shared) -> Result<Option<Repair>> {
    repair::plan_unattended(before, image, &Choice { salvage: true, ..Choice::default() })
}

/// Saves a failing image in the directory that `DUFS_TEST_KEEP` names.
pub fn keep(recipe: &Recipe, trial: impl std::fmt::Display, image: &dyn Device) {
    if let Some(directory) = std::env::var_os("DUFS_TEST_KEEP") {
        let name = format!("{}{}-{trial}.img", recipe.format, recipe.dialect.unwrap_or_default());
        let path = std::path::Path::new(&directory).join(name);
        let _ = std::fs::remove_file(&path);
        crate::write::journal::write_copy(&flatten(image), &path, &Default::default(), || Ok(()))
            .unwrap();
    }
}

impl Recipe {
    pub fn options(&self) -> Options {
        Options { format: Some(self.format), ..Options::default() }
    }

    pub fn open(&self, image: &Shared) -> Analysis {
        format::open(image, &self.options()).unwrap()
    }

    /// The tree of a volume that has no error.
    pub fn healthy_tree(&self, image: &Shared) -> Result<Tree, String> {
        let analysis = format::open(image, &self.options()).map_err(|error| error.to_string())?;
        let fault = analysis.errors().next().map(|f| format!("{}: {}", f.code.name(), f.message));
        fault.map_or_else(|| Ok(tree_of(&analysis)), Err)
    }

    pub fn empty(&self) -> Shared {
        let request = CreateOptions {
            format: self.format,
            size: self.size,
            unit_size: self.unit_size,
            label: self.format.starts_with("fat").then_some("SAMPLE"),
            dialect: self.dialect,
            codepage: 437,
            serial: None,
            hidden_sectors: None,
            expected_nodes: 64,
            now: Time::now(),
        };
        Arc::new(flatten(edit::create(&request, &[], false, 0).unwrap().as_ref()))
    }

    pub fn edited(&self, image: &Shared, edit: &Edit) -> Result<Shared> {
        Ok(Arc::new(flatten(edit::plan(&self.open(image), image, edit, 0)?.after.as_ref())))
    }

    /// About the size of a unit, for making files of several.
    pub fn stride(&self) -> usize {
        self.open(&self.empty()).volume.units.size.max(64) as usize
    }

    /// A volume with nested and crowded directories, a deleted file, and fragmented files.
    pub fn sample(&self) -> Shared {
        let (mut image, unit) = (self.empty(), self.stride());
        let mut apply = |edit: Edit| image = self.edited(&image, &edit).unwrap();
        let mut seeds = 1..;
        let mut content = |len| noise(seeds.next().unwrap(), len);
        for path in ["/docs/old", "/crowd", "/void"] {
            apply(Edit::MakeDirectory { path: path.as_bytes(), parents: true });
        }
        let files = [
            ("/gone", unit),
            ("/Read me.txt", 40),
            ("/empty.dat", 0),
            ("/docs/split.bin", 2 * unit + 9),
            ("/docs/exact", 2 * unit),
            ("/docs/old/Note", unit + 30),
            ("/long.bin", 4 * unit + 77),
        ];
        let crowd = (0..9).map(|n| (format!("/crowd/Entry no. {n}"), 10 + n));
        for (path, len) in files.map(|(path, len)| (path.to_string(), len)).into_iter().chain(crowd)
        {
            apply(Edit::Put {
                entries: &host_file(&content(len)),
                path: path.as_bytes(),
                kind: None,
            });
        }
        for path in ["/docs/split.bin", "/docs/old/Note", "/docs/split.bin"] {
            let content = Arc::new(Memory(content(2 * unit)));
            apply(Edit::Append { content, path: path.as_bytes() });
        }
        apply(Edit::Remove { path: b"/gone", recursive: false, kind: None });
        image
    }
}
