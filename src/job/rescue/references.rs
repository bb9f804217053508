//! Choosing the healthy recording whose settings a cut-off one gets.

use std::cell::OnceCell;
use std::path::Path;

use super::Source;
use crate::device::Span;
use crate::device::source::InputFile;
use crate::error::{Error, Result};
use crate::model::{Condition, Kind, NodeId};
use crate::recover::budget::Budget;
use crate::recover::content::recording::{Reference, ReferenceFit, UnindexedMovie};
use crate::recover::content::{Category, FileType, HEAD, extension_of};
use crate::text;

/// How many files are tried for one recording, and for all of them.
const MOST_FOR_ONE: usize = 64;
const MOST_FOR_ALL: u64 = 4096;

/// A reference that the user named.
pub struct GivenReference {
    pub(super) name: String,
    reference: Reference,
}

impl GivenReference {
    /// `None` for an AVI or a WAV, since such files need no reference.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let (file, name) = (InputFile::open(path)?.device, text::host_path(path));
        match Reference::read(file.as_ref()) {
            Ok(reference) => Ok(Some(Self { name, reference })),
            Err(_)
                if FileType::of(&file.bytes(Span::new(0, HEAD as u64))) == Some(FileType::Riff) =>
            {
                Ok(None)
            }
            Err(why) => Err(Error::refused(format!(
                "{name} cannot be the reference: {why}. Name a recording of the same camera that \
                 plays, and that no program has edited"
            ))),
        }
    }
}

pub enum ChosenReference<'a> {
    Given(&'a GivenReference),
    Found(String, Box<Reference>),
}

impl ChosenReference<'_> {
    pub fn name(&self) -> &str {
        match self {
            Self::Given(given) => &given.name,
            Self::Found(name, _) => name,
        }
    }

    pub fn reference(&self) -> &Reference {
        match self {
            Self::Given(given) => &given.reference,
            Self::Found(_, reference) => reference,
        }
    }
}

pub struct References<'a> {
    sources: &'a [Source],
    given: Option<&'a GivenReference>,
    /// The rescued files that are named as videos. Most media never need the list.
    videos: OnceCell<Vec<(&'a Source, NodeId)>>,
    pub budget: Budget,
}

impl<'a> References<'a> {
    pub fn new(sources: &'a [Source], given: Option<&'a GivenReference>) -> Self {
        let budget =
            Budget::new("looking for a healthy recording of the same camera", MOST_FOR_ALL);
        Self { sources, given, videos: OnceCell::new(), budget }
    }

    /// The user's reference if it fits. Else the best on the medium, and of equals the nearest:
    /// the camera's settings are the least likely to have changed since the recording before.
    pub fn best_for(
        &self,
        movie: &UnindexedMovie,
        own: (&Source, NodeId),
    ) -> Option<ChosenReference<'a>> {
        if let Some(given) = self.given.filter(|given| movie.fit(&given.reference).is_some()) {
            return Some(ChosenReference::Given(given));
        }
        let place = |(source, node): (&Source, NodeId)| {
            source.start + source.volume().offset_in(node, 0).unwrap_or(0)
        };
        let mut videos =
            self.videos.get_or_init(|| self.sources.iter().flat_map(videos).collect()).clone();
        videos.sort_by_cached_key(|&video| place(video).abs_diff(place(own)));
        let mut best: Option<(ReferenceFit, ChosenReference)> = None;
        for &(source, node) in videos.iter().take(MOST_FOR_ONE) {
            if !self.budget.spend(1) {
                break;
            }
            let Ok(reference) = Reference::read(&source.content(node)) else { continue };
            let Some(fit) = movie.fit(&reference) else { continue };
            if best.as_ref().is_none_or(|&(best, _)| fit > best) {
                best = Some((fit, ChosenReference::Found(source.shown(node), reference.into())));
            }
            if fit == ReferenceFit::BEST {
                break;
            }
        }
        self.budget.skip((best.is_none() && videos.len() > MOST_FOR_ONE).into());
        best.map(|(_, chosen)| chosen)
    }
}

fn videos(source: &Source) -> impl Iterator<Item = (&Source, NodeId)> {
    let volume = source.volume();
    let is_video = |&node: &NodeId| {
        let name = volume.name(node);
        let is_photo = Category::of_extension(extension_of(name)) == Some(Category::Photo);
        volume[node].kind == Kind::File
            && volume.condition(node) < Condition::Incomplete
            && FileType::named_by(name) == Some(FileType::Iso)
            && !is_photo
    };
    let nodes = volume.walk(NodeId::ROOT).map(|(node, _)| node);
    nodes.filter(is_video).map(move |node| (source, node))
}
