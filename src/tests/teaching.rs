//! What only the teaching formats have: xv6's variants, and the limits of the original programs.

use std::sync::Arc;

use super::sample::{Recipe, flatten, host_file, noise, repair, tree_of};
use crate::device::{Memory, Overlay, Shared, Span};
use crate::format::Analysis;
use crate::model::{Code, Condition, Kind, NodeId, Runs};
use crate::recover::destroyed::SECTOR;
use crate::write::plan::defrag;
use crate::write::plan::edit::Edit;

pub const fn xv6(dialect: &'static str) -> Recipe {
    Recipe { format: "xv6", dialect: Some(dialect), size: 512 << 10, unit_size: None }
}

const LARGE: Recipe = xv6("x86,large-files");
pub const X86: Recipe = xv6("x86");
/// In x86, 11 direct blocks and 128 in each list: this reaches into the second list of the third level.
const LARGE_SIZE: usize = (11 + 128 + 128 + 5) * 512 - 100;

pub fn put(recipe: &Recipe, image: &Shared, path: &str, content: &[u8]) -> Shared {
    let edit = Edit::Put { entries: &host_file(content), path: path.as_bytes(), kind: None };
    recipe.edited(image, &edit).unwrap()
}

pub fn patched(image: &Shared, at: u64, bytes: &[u8]) -> Shared {
    let mut image = Overlay::new(image.clone());
    image.write(at, bytes);
    Arc::new(image)
}

pub fn node(analysis: &Analysis, path: &str) -> NodeId {
    analysis.volume.lookup(path.as_bytes(), Kind::File).unwrap()
}

pub fn inode_offset(analysis: &Analysis, path: &str) -> u64 {
    analysis.entry_span(node(analysis, path)).unwrap().start
}

pub fn word(image: &Shared, at: u64) -> u64 {
    u32::from_le_bytes(image.bytes(Span::new(at, 4)).try_into().unwrap()).into()
}

pub fn codes(analysis: &Analysis) -> Vec<Code> {
    analysis.findings.iter().map(|finding| finding.code).collect()
}

pub fn repaired(recipe: &Recipe, image: &Shared) -> Arc<Analysis> {
    let after = repair(&recipe.open(image), image).unwrap().unwrap().after;
    assert_eq!(codes(&after), []);
    after
}

pub fn content(analysis: &Analysis, path: &str) -> Vec<u8> {
    tree_of(analysis).remove(path).flatten().unwrap()
}

pub fn fills() -> [Vec<u8>; 3] {
    [vec![0; SECTOR as usize], vec![0xFF; SECTOR as usize], noise(99, SECTOR as usize)]
}

/// A file's block as the large-files kernel finds it.
fn bmap(image: &Shared, inode: u64, block: u64) -> Vec<u8> {
    let listed = |list: u64, slot: u64| word(image, 512 * list + 4 * slot);
    let address = |slot: u64| word(image, inode + 12 + 4 * slot);
    let found = match block {
        0..11 => address(block),
        11..139 => listed(address(11), block - 11),
        _ => listed(listed(address(12), (block - 139) / 128), (block - 139) % 128),
    };
    image.bytes(Span::new(512 * found, 512))
}

fn assert_kernel_reads(image: &Shared, path: &str, expected: &[u8]) {
    let analysis = LARGE.open(image);
    assert_eq!((codes(&analysis), content(&analysis, path)), (vec![], expected.to_vec()));
    for (block, piece) in (0..).zip(expected.chunks(512)) {
        assert!(bmap(image, inode_offset(&analysis, path), block).starts_with(piece), "{block}");
    }
}

#[test]
fn a_large_file_grows_shrinks_and_is_defragmented_as_its_kernel_reads_it() {
    let all = noise(1, LARGE_SIZE);
    let (mut image, mut done) = (put(&LARGE, &LARGE.empty(), "/big", &[]), 0);
    for size in [11 * 512, 11 * 512 + 1, 139 * 512, 139 * 512 + 1, 267 * 512, LARGE_SIZE] {
        let content = Arc::new(Memory(all[done..size].to_vec()));
        image = LARGE.edited(&image, &Edit::Append { content, path: b"/big" }).unwrap();
        image = put(&LARGE, &image, &format!("/after{size}"), b"x");
        assert_kernel_reads(&image, "/big", &all[..size]);
        done = size;
    }
    image = Arc::new(flatten(defrag::plan(&LARGE.open(&image), &image).unwrap().image.as_ref()));
    assert_eq!(LARGE.open(&image).volume.stats().fragmented, 0);
    for size in [LARGE_SIZE, 140 * 512, 139 * 512, 12 * 512, 100] {
        image = LARGE.edited(&image, &Edit::Resize { path: b"/big", size: size as u64 }).unwrap();
        assert_kernel_reads(&image, "/big", &all[..size]);
    }
}

#[test]
fn the_large_layout_is_told_by_its_files_and_outlives_the_last_of_them() {
    for size in [11 * 512 + 1, 20 * 512, LARGE_SIZE] {
        let all = noise(2, size);
        // A course's image has nothing after its superblock's words.
        let image = patched(&put(&LARGE, &LARGE.empty(), "/big", &all), 512 + 28, &[0; 484]);
        assert_kernel_reads(&image, "/big", &all);
        let remove = Edit::Remove { path: b"/big", recursive: false, kind: None };
        let emptied = LARGE.edited(&image, &remove).unwrap();
        assert_kernel_reads(&put(&LARGE, &emptied, "/next", &all), "/next", &all);
    }
}

#[test]
fn each_indirect_block_of_a_large_file_can_be_destroyed() {
    let all = noise(3, LARGE_SIZE);
    let image = put(&LARGE, &LARGE.empty(), "/big", &all);
    let healthy = LARGE.open(&image);
    let lists = healthy.volume.extents(node(&healthy, "/big")).part(272, 4);
    assert_eq!(lists.total(), 4);
    for block in lists.iter().flat_map(|run| run.units()) {
        for fill in fills() {
            let damaged = patched(&image, 512 * u64::from(block), &fill);
            assert_eq!(codes(&LARGE.open(&damaged)), [Code::SectorsDestroyed], "{block}");
            let after = repaired(&LARGE, &damaged);
            assert!(content(&after, "/big") == all, "{block}");
            assert_eq!(
                after.volume.condition(node(&after, "/big")),
                Condition::Restored,
                "{block}"
            );
        }
    }
}

#[test]
fn a_symbolic_link_keeps_its_type_through_repairs_and_moves() {
    let image = put(&X86, &put(&X86, &X86.empty(), "/link", b"/target\0"), "/target", b"text");
    let inode = inode_offset(&X86.open(&image), "/link");
    let image = patched(&image, inode, &[4]);
    assert_eq!(codes(&X86.open(&image)), []);
    let moved =
        X86.edited(&image, &Edit::Move { from: b"/link", to: b"/new", kind: None }).unwrap();
    let after = repaired(&X86, &patched(&moved, inode + 12, &[0; 4]));
    assert_eq!((word(&after.device, inode), content(&after, "/new")), (4, b"/target\0".to_vec()));
}

#[test]
fn a_committed_log_is_replayed_wherever_it_lies_and_whatever_its_size() {
    for dialect in ["log-at-end", "log-at-end,log=10", "x86,log=3", "x86,log=128"] {
        let recipe = xv6(dialect);
        let image = put(&recipe, &recipe.empty(), "/file", b"old");
        let healthy = recipe.open(&image);
        let log = healthy.volume.regions.iter().find(|it| it.name == "log").unwrap().span;
        assert_eq!(log.end() == image.len(), dialect.starts_with("log-at-end"));
        let home = healthy.volume.first_unit(node(&healthy, "/file")).unwrap();
        let header = [1u32.to_le_bytes(), home.to_le_bytes()].concat();
        let cut = patched(&patched(&image, log.start, &header), log.start + 512, b"new");
        assert_eq!(codes(&recipe.open(&cut)), [Code::LogPending]);
        assert_eq!(content(&repaired(&recipe, &cut), "/file"), b"new");
    }
}

#[test]
fn a_destroyed_sector_of_an_inode_volume_is_one_finding_and_costs_no_content() {
    for recipe in [super::xv6_riscv::RECIPE, super::xv6_x86::RECIPE, super::inodefs_table::RECIPE] {
        let image = recipe.sample();
        let healthy = recipe.open(&image);
        let (volume, files) = (&healthy.volume, tree_of(&healthy));
        let regions =
            volume.regions.iter().filter(|it| !["boot block", "log"].contains(&&*it.name));
        let crowd = volume.lookup(b"/crowd", Kind::Dir).unwrap();
        let directories = [NodeId::ROOT, crowd].map(|dir| volume.offset_in(dir, 0).unwrap());
        for at in regions.map(|region| region.span.start).chain(directories) {
            for fill in fills() {
                let (damaged, case) = (patched(&image, at, &fill), (recipe, at, fill[0]));
                assert_eq!(codes(&recipe.open(&damaged)), [Code::SectorsDestroyed], "{case:?}");
                let after = tree_of(&repaired(&recipe, &damaged));
                let all = after.into_values().flatten().flatten().collect::<Vec<u8>>();
                for piece in files.values().flatten().flat_map(|old| old.chunks(512)) {
                    assert!(memchr::memmem::find(&all, piece).is_some(), "{case:?}");
                }
            }
        }
    }
}

#[test]
fn a_counted_directory_that_is_fragmented_outlives_its_table() {
    let recipe = super::blockfat_counted::RECIPE;
    let mut image = recipe.sample();
    for (number, dir) in (0..20).zip(["", "/crowd"].into_iter().cycle()) {
        image = put(&recipe, &image, &format!("{dir}/{number}"), &noise(100 + number, 300));
    }
    let after = tree_of(&repaired(&recipe, &patched(&image, SECTOR, &[0xFF; 512])));
    for number in 0..20 {
        let old = noise(100 + number, 300);
        assert!(after.values().flatten().any(|new| new.starts_with(&old)), "{number}");
    }
}

/// The sample, with files added until no unit is free.
fn full(recipe: &Recipe) -> Shared {
    let (mut image, mut blocks) = (recipe.sample(), 11);
    for number in 100.. {
        let path = format!("/void/{number}");
        let entries = host_file(&noise(number, blocks * recipe.stride()));
        match recipe
            .edited(&image, &Edit::Put { entries: &entries, path: path.as_bytes(), kind: None })
        {
            Ok(fuller) => image = fuller,
            Err(_) if blocks > 1 => blocks = 1,
            Err(_) => break,
        }
    }
    assert_eq!(recipe.open(&image).volume.free, []);
    image
}

#[test]
fn a_file_that_overwrote_the_root_of_inodefs_makes_way_even_on_a_full_volume() {
    let recipe = super::inodefs_overlay::RECIPE;
    for image in [recipe.sample(), full(&recipe)] {
        let healthy = recipe.open(&image);
        let data = content(&healthy, "/Read me.txt");
        let address = inode_offset(&healthy, "/Read me.txt") + 6;
        let old = healthy.volume.first_unit(node(&healthy, "/Read me.txt")).unwrap();
        let neighbour = inode_offset(&healthy, "/empty.dat");
        // Its old block goes to the empty file, so that the volume stays as full as it was.
        let damaged = patched(&image, neighbour + 2, &[1, 0, 1, 0, old as u8, 0]);
        let damaged =
            patched(&patched(&damaged, address, &[0; 2]), healthy.volume.units.origin, &data);
        let plan = repair(&recipe.open(&damaged), &damaged).unwrap().unwrap();
        assert_eq!(codes(&plan.after), []);
        assert_eq!(plan.after.volume.first_unit(NodeId::ROOT), Some(0));
        let after = super::truth::files_after(&healthy, Some(&plan));
        assert_eq!(after.iter().filter(|file| file.content == data).count(), 2);
    }
}

#[test]
fn a_full_volume_ends_clean_if_it_may_salvage() {
    let small = |recipe: Recipe, size: u64| Recipe { size: size << 10, ..recipe };
    for recipe in [
        small(super::xv6_x86::RECIPE, 80),
        small(super::inodefs_overlay::RECIPE, 256),
        small(super::blockfat_plain::RECIPE, 32),
        small(super::blockfat_counted::RECIPE, 32),
    ] {
        let image = full(&recipe);
        let healthy = recipe.open(&image);
        let volume = &healthy.volume;
        let mut faults = Vec::new();
        let mut try_out = |case: String, damaged: Shared| {
            let outcome = repair(&recipe.open(&damaged), &damaged);
            match outcome.map(|plan| plan.map_or(Vec::new(), |plan| codes(&plan.after))) {
                Ok(left) if left.is_empty() => {}
                Ok(left) => faults.push(format!("{case}: leaves {left:?}")),
                Err(error) => faults.push(format!("{case}: {error}")),
            }
        };
        let sectors = volume.metadata().into_iter().flat_map(|span| span.chunks(SECTOR));
        for sector in sectors.filter(|&sector| sector.start > 0 && !image.is_zero(sector)) {
            for fill in fills() {
                try_out(format!("{sector:?} = {}", fill[0]), patched(&image, sector.start, &fill));
            }
        }
        // Each node in turn is pointed at a file's block, and its own block holds nothing of use.
        let taken = volume.first_unit(node(&healthy, "/long.bin")).unwrap();
        for id in volume.ids().filter(|&id| !volume.extents(id).is_empty()) {
            let Some(entry) = healthy.entry(id) else { continue };
            let names = ["address 0", "root address", "start block"];
            let field = entry.fields.iter().find(|field| names.contains(&field.name)).unwrap();
            let damaged =
                patched(&image, field.span.start, &taken.to_le_bytes()[..field.span.len as usize]);
            let own = volume.offset_in(id, 0).unwrap();
            try_out(volume.shown(id), patched(&damaged, own, &noise(7, recipe.stride())));
        }
        assert!(faults.is_empty(), "{recipe:?}:\n{}", faults.join("\n"));
    }
}

#[test]
fn a_repair_of_treefs_makes_no_name_that_crashes_its_loader() {
    let recipe = super::treefs::RECIPE;
    let (kept, twin) = ("/twenty-one-bytes.txt1", "/twenty-one-bytes.txt2");
    let mut image = recipe.empty();
    for (seed, path) in (0..).zip([kept, twin, "/lost", "/last"]) {
        image = put(&recipe, &image, path, &noise(seed, 2000));
    }
    let healthy = recipe.open(&image);
    let image = patched(&image, inode_offset(&healthy, twin) + 12, kept.as_bytes());
    let image = patched(&image, inode_offset(&healthy, "/lost"), &[0; 100]);
    let after = tree_of(&repaired(&recipe, &image));
    assert_eq!(after.values().flatten().count(), 4);
    for path in after.keys() {
        let name = path.rsplit('/').next().unwrap();
        assert!(path.len() != 24 && name.len() != 24, "{path}");
    }
}

#[test]
fn a_hole_in_treefs_marks_the_file_that_it_starts_in_and_no_other() {
    let recipe = super::treefs::RECIPE;
    let mut image = recipe.empty();
    for (seed, path) in (0..).zip(["/a", "/b", "/c", "/d"]) {
        image = put(&recipe, &image, path, &noise(seed, 2100));
    }
    let at = inode_offset(&recipe.open(&image), "/c") / SECTOR * SECTOR;
    for (fill, condition) in
        fills().iter().zip([Condition::Incomplete, Condition::Incomplete, Condition::Guessed])
    {
        let after = repaired(&recipe, &patched(&image, at, fill));
        let conditions = ["/a", "/b", "/d"].map(|path| after.volume.condition(node(&after, path)));
        assert_eq!(conditions, [Condition::Sound, condition, Condition::Sound]);
        assert_eq!(
            (content(&after, "/a"), content(&after, "/d")),
            (noise(0, 2100), noise(3, 2100))
        );
    }
}
