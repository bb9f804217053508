//! xv6 volumes from course labs that change the inode or the superblock. They are healthy, so nothing is written.

use std::sync::Arc;

use super::sample::{Recipe, noise};
use super::teaching::{X86, codes, content, inode_offset, node, patched, put, repaired, word, xv6};
use crate::device::{Memory, Shared, Span};
use crate::model::{Code, Condition, Kind};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Lab {
    Extents,
    ExtentPairs,
    Checksums,
    Inline,
    OnlyIndirect,
}

/// Rewrites the inode of `path` as the lab's kernel would have written it.
fn converted(recipe: &Recipe, healthy: &Shared, image: &Shared, path: &str, lab: Lab) -> Shared {
    let analysis = recipe.open(healthy);
    let id = analysis.volume.lookup(path.as_bytes(), Kind::File).unwrap();
    let (run, inode) = (analysis.volume.extents(id)[0], inode_offset(&analysis, path));
    let words = match lab {
        Lab::Extents => vec![run.start << 8 | run.len],
        Lab::ExtentPairs => vec![run.start, run.len],
        Lab::Checksums => run.units().map(|block| (block % 200 + 1) << 24 | block).collect(),
        Lab::Inline => Vec::new(),
        Lab::OnlyIndirect => [vec![0; 12], vec![run.last()]].concat(),
    };
    let mut bytes: Vec<u8> = words.into_iter().flat_map(u32::to_le_bytes).collect();
    let mut image = image.clone();
    if lab == Lab::Inline {
        bytes = image.bytes(Span::new(analysis.volume.units.offset(run.start), 52));
        let bitmap = analysis.volume.regions.iter().find(|it| it.name == "block bitmap").unwrap();
        let at = bitmap.span.start + u64::from(run.start / 8);
        image = patched(&image, at, &[word(&image, at) as u8 & !(1 << (run.start % 8))]);
    }
    if lab == Lab::OnlyIndirect {
        // The last block becomes the list of the others.
        let units = analysis.volume.units;
        let mut list: Vec<u8> = (run.start..run.last()).flat_map(u32::to_le_bytes).collect();
        list.resize(units.size as usize, 0);
        image = patched(&image, units.offset(run.last()), &list);
        image = patched(&image, inode + 8, &(units.size * (run.len - 1)).to_le_bytes());
    }
    bytes.resize(52, 0);
    patched(&image, inode + 12, &bytes)
}

fn assert_declined(recipe: &Recipe, image: &Shared, case: impl std::fmt::Debug) {
    let analysis = recipe.open(image);
    assert!(codes(&analysis).contains(&Code::VariantUnknown), "{recipe:?} {case:?}");
    assert!(analysis.findings.iter().all(|finding| finding.fix.is_none()), "{case:?}");
}

#[test]
fn one_file_of_a_lab_is_enough_whatever_its_type() {
    for recipe in [X86, xv6("riscv"), xv6("no-log")] {
        let cases = [
            (Lab::Extents, 3500),
            (Lab::Extents, 100),
            (Lab::ExtentPairs, 5000),
            (Lab::Checksums, 5000),
            (Lab::Inline, 52),
            (Lab::Inline, 3),
            (Lab::OnlyIndirect, 5000),
        ];
        for (lab, size) in cases {
            let healthy = put(&recipe, &recipe.empty(), "/plain", &noise(1, 900));
            let healthy = put(&recipe, &healthy, "/lab", &noise(2, size));
            let inode = inode_offset(&recipe.open(&healthy), "/lab");
            let image = converted(&recipe, &healthy, &healthy, "/lab", lab);
            for code in [2u16, 4, 5, 77, 0x102] {
                let image = patched(&image, inode, &code.to_le_bytes());
                assert_declined(&recipe, &image, (lab, size, code));
                let analysis = recipe.open(&image);
                assert!(analysis.volume.condition(node(&analysis, "/lab")).is_doubtful());
                assert_eq!(content(&analysis, "/plain"), noise(1, 900));
            }
        }
    }
}

#[test]
fn directories_of_a_lab_count_too() {
    let healthy = X86.sample();
    for (path, lab) in [("/", Lab::Extents), ("/docs", Lab::Extents), ("/void", Lab::Inline)] {
        let image = converted(&X86, &healthy, &healthy, path, lab);
        for code in [1, 4, 6] {
            let inode = inode_offset(&X86.open(&healthy), path);
            assert_declined(&X86, &patched(&image, inode, &[code]), (path, code));
        }
    }
}

#[test]
fn a_wrong_type_with_ordinary_addresses_is_damage_once_and_a_rule_twice() {
    let healthy = put(&X86, &put(&X86, &X86.empty(), "/a", &noise(4, 1700)), "/b", &noise(5, 1700));
    let [a, b] = ["/a", "/b"].map(|path| inode_offset(&X86.open(&healthy), path));
    for code in [4, 5, 200] {
        let once = patched(&healthy, a, &[code]);
        assert_eq!(codes(&X86.open(&once)), [Code::KindWrong]);
        let after = repaired(&X86, &once);
        assert_eq!(content(&after, "/a"), noise(4, 1700));
        assert_eq!(after.volume.condition(node(&after, "/a")), Condition::Restored);
        assert_declined(&X86, &patched(&once, b, &[code]), code);
    }
}

#[test]
fn larger_inodes_and_longer_names_are_declined() {
    let empty = X86.empty();
    let (table, root) = (32 * 512, X86.open(&empty).volume.units.origin);
    let wide_entries = patched(&empty, root + 16, &[0; 16]);
    assert_declined(&X86, &patched(&wide_entries, root + 32, b"\x01\0.."), "names");

    // 100 inodes of 128 bytes take the blocks of 200 stock ones.
    let inode = empty.bytes(Span::new(table + 64, 64));
    let wide_inodes = patched(&patched(&empty, table + 64, &[0; 64]), table + 128, &inode);
    assert_declined(&X86, &patched(&wide_inodes, 512 + 8, &[100]), "inodes");
}

/// The x86 volume `image` with `count` more blocks before block `at`, which is before the inodes.
fn with_blocks_inserted(image: &Shared, at: usize, count: u32) -> Shared {
    let mut bytes = image.bytes(Span::new(0, image.len()));
    let mut add = |at: usize| {
        let moved = word(image, at as u64) as u32 + count;
        bytes[at..at + 4].copy_from_slice(&moved.to_le_bytes());
    };
    // The size, inodestart, bmapstart, and the first address of the root and of one file.
    for offset in [512, 532, 536, 32 * 512 + 64 + 12, 32 * 512 + 128 + 12] {
        add(offset);
    }
    if at == 2 {
        add(528);
    }
    let (bitmap, used) = (512 * word(image, 536) as usize, word(image, 32 * 512 + 140) as u32);
    for block in 0..=(used + count) as usize {
        bytes[bitmap + block / 8] |= 1 << (block % 8);
    }
    bytes.splice(512 * at..512 * at, noise(3, 512 * count as usize));
    Arc::new(Memory(bytes))
}

#[test]
fn a_superblock_of_a_lab_is_left_alone_and_the_files_are_read() {
    let [x86, riscv] = [X86, xv6("riscv")].map(|it| put(&it, &it.empty(), "/a", &noise(1, 300)));
    let magic = riscv.bytes(Span::new(1024, 4));
    let cases = [
        ("swap before the log", with_blocks_inserted(&x86, 2, 8)),
        ("swap after the log", with_blocks_inserted(&x86, 32, 400)),
        ("no magic", patched(&riscv, 1024, &riscv.bytes(Span::new(1028, 32)))),
        ("magic", patched(&x86, 512, &[magic, x86.bytes(Span::new(512, 28))].concat())),
    ];
    for (case, image) in cases {
        assert_declined(&X86, &image, case);
        let analysis = X86.open(&image);
        assert_eq!(codes(&analysis), [Code::VariantUnknown], "{case}");
        assert_eq!(content(&analysis, "/a"), noise(1, 300), "{case}");
    }
}

#[test]
fn a_damaged_address_that_reads_as_an_extent_of_another_file_is_repaired() {
    let healthy = put(&X86, &put(&X86, &X86.empty(), "/a", &noise(4, 400)), "/b", &noise(5, 400));
    let [a, b] = ["/a", "/b"].map(|path| inode_offset(&X86.open(&healthy), path) + 12);
    let extent = (word(&healthy, b) as u32) << 8 | 1;
    let after = repaired(&X86, &patched(&healthy, a, &extent.to_le_bytes()));
    assert_eq!(content(&after, "/a"), noise(4, 400));
}
