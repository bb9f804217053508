//! Many faults at once: zeroed, erased and swapped sectors, stray bytes, and a cut-off end.

use std::sync::Arc;

use super::counting::require_same_report;
use super::sample::{Recipe, keep, repair};
use super::truth::{Truth, Verdict, files_after};
use crate::device::{Device, Overlay, Shared, Span};
use crate::error::ErrorKind;
use crate::format::{self, Analysis, Options};
use crate::write::plan::repair::Repair;

/// The damaged image, and where the damage is.
fn damaged(image: &Shared, metadata: &[Span], seed: u64) -> (Shared, Vec<Span>) {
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
    let mut damage: Vec<Span> = damaged.changes().into_iter().map(|(span, _)| span).collect();
    damage.push(Span::between(damaged.len(), image.len()));
    (Arc::new(damaged), damage)
}

pub fn run(recipe: &Recipe) {
    let truth = Truth::of(recipe);
    let volume = &truth.healthy.volume;
    let directories =
        volume.ids().filter(|&id| volume[id].is_dir()).flat_map(|id| volume.extents(id));
    let mut metadata: Vec<Span> = directories.map(|&run| volume.units.span(run)).collect();
    metadata.extend(volume.regions.iter().map(|region| region.span));
    metadata.push(Span::new(0, truth.image.len()));
    let (mut faults, mut repaired) = (Vec::new(), 0);
    for seed in super::rounds(300) {
        let (image, damage) = damaged(&truth.image, &metadata, seed);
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
        if recipe.format.starts_with("fat") {
            require_same_report(&image, &format::open(&image, &options).unwrap(), options);
        }
        for span in before.findings.iter().filter_map(|finding| finding.span) {
            assert!(before.describe(span.start).span.contains(span.start), "seed {seed}");
        }
        let verdict = repair(&before, &image).map_err(|error| error.to_string()).and_then(|plan| {
            repaired += u32::from(plan.is_some());
            ends_clean(&before, plan.as_ref())?;
            // Files that are read by a guessed geometry are all guesses, which the report says.
            if before.volume.geometry_guess.is_some() {
                return Ok(());
            }
            truth.require_spared_files(&damage, &files_after(&before, plan.as_ref()))
        });
        if let Err(fault) = verdict {
            faults.push(format!("seed {seed}: {fault}"));
            keep(recipe, seed, image.as_ref());
        }
    }
    assert!(faults.is_empty(), "{} failed:\n{}", faults.len(), faults.join("\n"));
    assert!(repaired > 100, "only {repaired} needed a repair");
}

fn ends_clean(before: &Analysis, plan: Option<&Repair>) -> Verdict {
    if let Some(left) = plan.map_or(before, |plan| &plan.after).errors().next() {
        return Err(format!("leaves {}", left.message));
    }
    let Some(plan) = plan else { return Ok(()) };
    match repair(&plan.after, &(plan.image.clone() as Shared)) {
        Ok(None) => Ok(()),
        _ => Err("a second repair has work to do".into()),
    }
}
