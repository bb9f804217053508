//! A target's first inputs, made from the images in `corpus/`.

use std::io;
use std::path::{Path, PathBuf};

use super::{containers, journal, sparse};
use crate::device::Span;
use crate::format::disk::Selection;
use crate::format::{self, Analysis};
use crate::job::image::{Image, OpenVolume};

/// A larger seed would slow every run down.
const MAX_SEED_LEN: usize = 96 << 10;

/// Fills `fuzz/corpus/TARGET`, which is where cargo-fuzz looks.
pub fn write_seeds(target: &str) -> io::Result<()> {
    let project = Path::new(env!("CARGO_MANIFEST_DIR"));
    let seeds = match target {
        "journal" => journal::seeds(),
        "write_log" => super::write_log::seeds(),
        "containers" => containers::seeds()?,
        "content" => {
            let samples = project.join("tests/samples").read_dir()?;
            samples.map(|entry| std::fs::read(entry?.path())).collect::<io::Result<_>>()?
        }
        _ => images_in(&project.join("corpus"))?
            .iter()
            .flat_map(|path| seeds_of(target, path))
            .collect(),
    };
    let directory = project.join("fuzz/corpus").join(target);
    std::fs::create_dir_all(&directory)?;
    for seed in seeds.iter().filter(|seed| seed.len() <= MAX_SEED_LEN) {
        std::fs::write(directory.join(format!("seed-{:08x}", crc32fast::hash(seed))), seed)?;
    }
    Ok(())
}

fn images_in(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut images = Vec::new();
    for entry in directory.read_dir()? {
        let path = entry?.path();
        if path.is_dir() {
            images.extend(images_in(&path)?);
        } else if path.ends_with("image.gz") {
            images.push(path);
        }
    }
    Ok(images)
}

fn seeds_of(target: &str, path: &Path) -> Vec<Vec<u8>> {
    let selection = Selection::default();
    let Ok(image) = Image::open(path, None) else { return Vec::new() };
    let Ok(disk_layout) = image.find_volumes(&selection) else { return Vec::new() };
    if target == "partitions" {
        let bodies = disk_layout
            .locations
            .iter()
            .map(|location| Span::between(location.span.start + 1024, location.span.end()));
        return vec![sparse::encode(0, image.device.as_ref(), &Span::merged(bodies.collect()))];
    }
    let volumes = disk_layout
        .locations
        .iter()
        .filter_map(|location| OpenVolume::read_only(&image, location, &selection.options).ok());
    let seeds = volumes.filter_map(|OpenVolume { analysis, base, .. }| {
        let mut family =
            format::names().filter(|name| target == "detect" || name.starts_with(target));
        let variant = family.position(|name| name == analysis.volume.format)?;
        Some(sparse::encode(variant as u8, base.as_ref(), &content(&analysis)))
    });
    seeds.collect()
}

/// Free space, and all of each file but its first byte.
fn content(analysis: &Analysis) -> Vec<Span> {
    let volume = &analysis.volume;
    let files = volume.ids().filter(|&id| !volume[id].is_dir());
    let places = files.flat_map(|id| volume.locate(id, Span::between(1, volume.readable_len(id))));
    let used = places.filter_map(|(at, len)| Some(Span::new(at?, len)));
    Span::merged(used.chain(volume.free.iter().map(|&run| volume.units.span(run))).collect())
}
