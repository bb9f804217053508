//! Many faults at once: zeroed, erased and swapped sectors, stray bytes, and a cut-off end.

use std::sync::Arc;

use super::sample::{Recipe, repair};
use crate::device::{Device, Overlay, Shared, Span};
use crate::error::ErrorKind;
use crate::format::{self, Options};

fn damaged(image: &Shared, metadata: &[Span], seed: u64) -> Shared {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut damaged = Overlay::new(image.clone());
    // Tables are mostly free entries, so their starts get most of the blows.
    let place = |random: &mut fastrand::Rng| {
        let span = random.choice(metadata).unwrap();
        span.start + random.u64(..span.len.min(*random.clone().choice(&[128, 1024, 8192]).unwrap()))
    };
    for _ in 0..1 << random.u32(..6) {
        let at = place(&mut random);
        let sector = Span::new(at / 512 * 512, 512);
        match random.u32(..40) {
            0..3 => damaged.zero(sector),
            3 => damaged.write(sector.start, &[0xFF; 512]),
            4 => damaged.write(sector.start, &super::sample::noise(seed, 512)),
            5 => damaged.copy(sector, place(&mut random) / 512 * 512),
            6..14 => damaged.copy(Span::new(at / 4 * 4, 4), place(&mut random) / 4 * 4),
            14..28 => damaged.write(at, &[random.u8(..48)]),
            _ => damaged.write(at, &[random.u8(..)]),
        }
    }
    let cut = place(&mut random) + random.u64(..8192);
    damaged.set_len(if random.u32(..12) == 0 { cut } else { image.len() }.min(image.len()));
    Arc::new(damaged)
}

pub fn run(recipe: &Recipe) {
    let image = recipe.sample();
    let volume = recipe.open(&image).volume;
    let directories =
        volume.ids().filter(|&id| volume[id].is_dir()).flat_map(|id| volume.extents(id));
    let mut metadata: Vec<Span> = directories.map(|&run| volume.units.span(run)).collect();
    metadata.extend(volume.regions.iter().map(|region| region.span));
    metadata.push(Span::new(0, image.len()));
    let (mut faults, mut repaired) = (Vec::new(), 0);
    for seed in super::rounds(300) {
        let image = damaged(&image, &metadata, seed);
        let options = if seed % 2 == 0 { recipe.options() } else { Options::default() };
        let before = match format::open(&image, &Options { deleted: true, ..options }) {
            Ok(before) => before,
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::Unrecognised, "seed {seed}");
                continue;
            }
        };
        assert_eq!(
            before.volume.format[..3],
            recipe.format[..3],
            "seed {seed}: taken for another format"
        );
        for span in before.findings.iter().filter_map(|finding| finding.span) {
            assert!(before.describe(span.start).span.contains(span.start), "seed {seed}");
        }
        let fault = match repair(&before, &image) {
            Ok(None) => before.errors().next().map(|left| format!("no fix for {}", left.message)),
            Ok(Some(plan)) => {
                repaired += 1;
                let image: Shared = plan.image.clone();
                let again = repair(&plan.after, &image).map_or(true, |plan| plan.is_some());
                let left =
                    plan.after.errors().next().map(|left| format!("leaves {}", left.message));
                left.or(again.then(|| "a second repair has work to do".into()))
            }
            Err(error) => Some(error.to_string()),
        };
        if let Some(fault) = fault {
            faults.push(format!("seed {seed}: {fault}"));
            keep(recipe, seed, image.as_ref());
        }
    }
    assert!(faults.is_empty(), "{} failed:\n{}", faults.len(), faults.join("\n"));
    assert!(repaired > 100, "only {repaired} needed a repair");
}

/// Saves a failing image in the directory that `DUFS_TEST_KEEP` names.
fn keep(recipe: &Recipe, seed: u64, image: &dyn Device) {
    if let Some(directory) = std::env::var_os("DUFS_TEST_KEEP") {
        let name = format!("{}{}-{seed}.img", recipe.format, recipe.dialect.unwrap_or_default());
        let path = std::path::Path::new(&directory).join(name);
        let _ = std::fs::remove_file(&path);
        let copy = super::sample::flatten(image);
        crate::journal::write_copy(&copy, &path, &Default::default(), || Ok(())).unwrap();
    }
}
