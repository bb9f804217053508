//! Choosing files by type, date and name.

mod period;

pub use period::Period;

pub use crate::model::{PathPattern, Wildcard};

use crate::device::{Device, Span};
use crate::format::Analysis;
use crate::model::{Flags, NodeId, PathStep};
use crate::recover::content::{Category, Gathered, extension_of, signature_of};
use crate::recover::destroyed::SECTOR;

/// Extensions that are two spellings of one type.
const SPELLINGS: [[&str; 2]; 5] =
    [["jpg", "jpeg"], ["tif", "tiff"], ["mpg", "mpeg"], ["htm", "html"], ["mts", "m2ts"]];

#[derive(Debug, Clone)]
pub enum TypeFilter {
    Category(Category),
    /// In lower case, without its dot.
    Extension(String),
}

impl TypeFilter {
    /// `photo`, `video`, `audio`, `document`, or an extension: `jpg`, `.JPG`, `*.jpg`.
    pub fn parse(typed: &str) -> Result<Self, String> {
        let word = typed.trim().to_ascii_lowercase();
        if let Some(category) = Category::named(&word) {
            return Ok(Self::Category(category));
        }
        let extension = word.trim_start_matches('*').trim_start_matches('.');
        if extension.is_empty() || extension.contains(['.', '/', '*', '?', ' ']) {
            return Err("give photo, video, audio, document, or an extension such as jpg".into());
        }
        Ok(Self::Extension(extension.into()))
    }

    fn has(&self, extension: &[u8]) -> bool {
        let is = |other: &str| extension.eq_ignore_ascii_case(other.as_bytes());
        match self {
            Self::Category(category) => Category::of_extension(extension) == Some(*category),
            Self::Extension(wanted) => {
                let spellings = SPELLINGS.iter().find(|pair| pair.contains(&wanted.as_str()));
                is(wanted) || spellings.is_some_and(|pair| pair.iter().copied().any(is))
            }
        }
    }
}

/// A file must pass each test that is given. Of several types or patterns, one is enough.
#[derive(Debug, Clone, Default)]
pub struct Filter {
    pub types: Vec<TypeFilter>,
    pub since: Option<Period>,
    pub until: Option<Period>,
    pub deleted_only: bool,
    pub patterns: Vec<PathPattern>,
}

/// What a filter says of a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Filtered {
    Wanted,
    Unwanted,
    /// It passes the other tests, and has no date to compare.
    Undated,
}

/// Where a tree of files comes from.
#[derive(Clone, Copy, Default)]
pub struct TreeFacts<'a> {
    /// A folder above the root, which patterns may name.
    pub folder: &'a str,
    /// The medium lists none of its files any more, so they all count as deleted.
    pub is_unlisted: bool,
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        self.types.is_empty() && self.patterns.is_empty() && !self.deleted_only && !self.has_dates()
    }

    fn has_dates(&self) -> bool {
        self.since.is_some() || self.until.is_some()
    }

    /// The tests that read the medium come last.
    pub fn test(&self, analysis: &Analysis, node: NodeId, tree: TreeFacts) -> Filtered {
        let volume = &analysis.volume;
        let is_deleted = |node: NodeId| volume[node].flags.has(Flags::DELETED);
        let path = || {
            let upwards = volume.ancestry(node).filter(|&step| step != NodeId::ROOT);
            let mut steps: Vec<_> =
                upwards.map(|step| PathStep::new(volume.name(step), is_deleted(step))).collect();
            steps.push(PathStep::new(tree.folder.as_bytes(), false));
            steps.reverse();
            steps
        };
        if self.deleted_only && !is_deleted(node) && !tree.is_unlisted
            || !self.has_path(path)
            || !self.has_type(analysis, node)
        {
            return Filtered::Unwanted;
        }
        if !self.has_dates() {
            return Filtered::Wanted;
        }
        let Some(time) = analysis.modified(node).map(|time| time.civil()) else {
            return Filtered::Undated;
        };
        let is_inside = self.since.is_none_or(|period| time >= period.first)
            && self.until.is_none_or(|period| time <= period.last);
        if is_inside { Filtered::Wanted } else { Filtered::Unwanted }
    }

    /// For a deleted file of which only the path is known.
    pub fn could_want(&self, path: &[u8]) -> bool {
        let steps = || path.split(|&byte| byte == b'/').map(|it| PathStep::new(it, true)).collect();
        self.has_path(steps) && (self.types.is_empty() || self.has_extension(extension_of(path)))
    }

    fn has_path(&self, steps: impl FnOnce() -> Vec<PathStep>) -> bool {
        self.patterns.is_empty() || {
            let steps = steps();
            self.patterns.iter().any(|pattern| pattern.matches(&steps))
        }
    }

    fn has_extension(&self, extension: &[u8]) -> bool {
        self.types.iter().any(|wanted| wanted.has(extension))
    }

    /// The content decides where the name does not, as for `FILE0001.CHK`.
    fn has_type(&self, Analysis { volume, device, .. }: &Analysis, node: NodeId) -> bool {
        let extension = extension_of(volume.name(node));
        if self.types.is_empty() || self.has_extension(extension) {
            return true;
        }
        if Category::of_extension(extension).is_some() {
            return false;
        }
        let len = volume.valid_len(node).min(SECTOR);
        let start = Gathered::of_node(device.as_ref(), volume, node, len);
        signature_of(&start.bytes(Span::new(0, start.len())))
            .is_some_and(|extension| self.has_extension(extension.as_bytes()))
    }
}
