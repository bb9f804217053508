//! Random sizes for volumes that are fragmented, full and used before.

use std::sync::Arc;

use super::power::filled;
use super::sample::{Recipe, flatten, noise, tree_of};
use crate::device::source::Medium;
use crate::device::{Overlay, Shared, Span};
use crate::error::Result;
use crate::format::disk::Location;
use crate::format::{self, Analysis, Options};
use crate::model::{Extent, NodeId};
use crate::write::plan::edit::Edit;
use crate::write::plan::resize::{self, Resize, Size};

pub fn plan(before: &Analysis, image: &Shared, size: Size) -> Result<Resize> {
    resize::plan((before, image), (image, &Location::bare(0, Medium::File)), size)
}

fn resized(image: &Shared, size: Size) -> Result<Shared> {
    let before = format::open(image, &Options::default())?;
    Ok(match plan(&before, image, size)?.change {
        Some(change) => Arc::new(flatten(change.after.as_ref())),
        None => image.clone(),
    })
}

/// All that a resize must keep, of a volume that needs no fix.
fn facts(image: &Shared) -> impl PartialEq + std::fmt::Debug + use<> {
    let analysis = format::open(image, &Options { thorough: true, ..Options::default() }).unwrap();
    let faults: Vec<_> = analysis.findings.iter().filter(|it| it.fix.is_some()).collect();
    assert!(faults.is_empty(), "{}", faults[0].message);
    let volume = &analysis.volume;
    let times = volume.walk(NodeId::ROOT).map(|(id, _)| {
        let times = analysis.times(id);
        format!("{} {:?} {:?}", volume.shown(id), times.modified, times.created)
    });
    let mut times: Vec<String> = times.collect();
    times.sort();
    let serial = volume.facts.iter().find(|(name, _)| *name == "serial number").cloned();
    let content = crc32fast::hash(format!("{:?}", tree_of(&analysis)).as_bytes());
    (volume.units.size, volume.label.clone(), serial, times, content)
}

/// With old data in the first of its free units, where the format allows that.
fn used(recipe: &Recipe, image: Shared) -> Shared {
    let before = recipe.open(&image);
    let mut used = Overlay::new(image);
    if !before.writer().unwrap().rules().free_is_zero {
        for run in &before.volume.free {
            let span = before.volume.units.span(Extent::new(run.start, run.len.min(40)));
            used.write(span.start, &noise(span.start, span.len as usize));
        }
    }
    Arc::new(used)
}

fn resizable() -> impl Iterator<Item = &'static Recipe> {
    super::RECIPES.iter().filter(|recipe| {
        let empty = recipe.open(&recipe.empty());
        empty.driver.resizer(&empty).is_ok()
    })
}

#[test]
fn any_series_of_sizes_keeps_every_file() {
    assert_eq!(resizable().count(), 5);
    for recipe in resizable() {
        let mut samples = vec![used(recipe, recipe.sample())];
        if recipe.size <= 96 << 10 {
            samples.push(filled(recipe, recipe.sample()));
        }
        for (sample, seed) in samples.iter().flat_map(|it| super::rounds(2).map(move |n| (it, n))) {
            let (mut image, expected) = (sample.clone(), facts(sample));
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..6 {
                let size = match random.u8(..4) {
                    0 => Size::Min,
                    1 => Size::Bytes(image.len() + random.u64(..20_000)),
                    2 => Size::Bytes(random.u64(image.len() / 2..image.len())),
                    _ => Size::Bytes(random.u64(recipe.size..30 * recipe.size.min(4 << 20))),
                };
                match resized(&image, size) {
                    Ok(new) => image = new,
                    Err(error) => assert!(
                        matches!(size, Size::Bytes(len) if len < image.len())
                            && error.message().contains("The least is"),
                        "{recipe:?}, seed {seed}, {size:?}: {error}"
                    ),
                }
                assert_eq!(facts(&image), expected, "{recipe:?}, seed {seed}, {size:?}");
            }
        }
    }
}

#[test]
fn dufs_records_past_the_new_table_get_other_numbers() {
    let recipe = &super::dufs::RECIPE;
    let remove = |image, path: &str| {
        let edit = Edit::Remove { path: path.as_bytes(), recursive: true, kind: None };
        recipe.edited(&image, &edit).unwrap()
    };
    let deep = Edit::MakeDirectory { path: b"/late/later", parents: true };
    let mut image = recipe.edited(&recipe.sample(), &deep).unwrap();
    for path in ["/crowd", "/docs", "/long.bin"] {
        image = remove(image, path);
    }
    let small = resized(&image, Size::Min).unwrap();
    assert!(recipe.open(&small).volume.units.range.len < 12);
    assert_eq!(facts(&small), facts(&image));
}

#[test]
fn growing_moves_only_what_lies_under_the_new_tables() {
    for recipe in resizable() {
        let image = filled_in_part(recipe);
        let before = recipe.open(&image);
        let plan = plan(&before, &image, Size::Bytes(image.len() / 2 * 3)).unwrap();
        let after: Shared = plan.change.unwrap().after;
        let after = format::open(&after, &Options::default()).unwrap();
        let place = |analysis: &Analysis| {
            let node = analysis.lookup(b"/far", crate::Kind::File).unwrap();
            analysis.volume.locate(node, Span::new(analysis.volume[node].size - 1, 1))
        };
        assert_eq!(place(&after), place(&before), "{recipe:?}");
    }
}

/// A large volume with a file of zeros, whose end no larger table reaches.
fn filled_in_part(recipe: &Recipe) -> Shared {
    let image = resized(&recipe.empty(), Size::Bytes(recipe.size.max(8 << 20))).unwrap();
    let size = recipe.open(&image).volume.stats().free_bytes / 10 * 9;
    let image = recipe
        .edited(
            &image,
            &Edit::Put { entries: &super::sample::host_file(b""), path: b"/far", kind: None },
        )
        .unwrap();
    recipe.edited(&image, &Edit::Resize { path: b"/far", size }).unwrap()
}

#[test]
fn a_bad_cluster_keeps_its_place_and_no_table_is_put_on_it() {
    let recipe = &super::fat16::RECIPE;
    let sample = recipe.sample();
    let volume = recipe.open(&sample).volume;
    let mut image = Overlay::new(sample);
    for fat in volume.regions.iter().filter(|region| region.name.starts_with("FAT")) {
        image.write(fat.span.start + 2 * 100, &0xFFF7u16.to_le_bytes());
    }
    let image: Shared = Arc::new(image);
    let grown = recipe.open(&resized(&image, Size::Bytes(8 << 20)).unwrap()).volume;
    assert_eq!(grown.units.span(grown.bad[0]), volume.units.span(Extent::unit(100)));
    let refusal = resized(&image, Size::Bytes(60 << 20)).err().unwrap();
    assert!(refusal.message().contains("bad cluster 100"), "{refusal}");
}
