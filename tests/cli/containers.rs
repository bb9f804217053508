//! FAT volumes inside something else: an ISO 9660 image, or ESP-IDF's wear levelling.

use serde_json::json;

use crate::common::{Scratch, column, noise};

/// A FAT12 volume of `kib` KiB that holds `/a.bin`.
fn volume(scratch: &Scratch, kib: usize) -> Vec<u8> {
    scratch.write("tree/a.bin", noise(1, 50_000));
    scratch
        .run(&format!("dufs-edit create {kib}.img --format fat12 --size {kib}K --from tree"))
        .exits(0);
    scratch.read(format!("{kib}.img"))
}

/// Writes `cd.iso`. Each boot image is a media type, a sector count and its bytes.
fn iso(scratch: &Scratch, boot_images: &[(u8, u16, &[u8])]) {
    const BLOCK: usize = 2048;
    let mut iso = vec![0; 20 * BLOCK];
    iso[16 * BLOCK..][..7].copy_from_slice(b"\x01CD001\x01");
    iso[17 * BLOCK..][..30].copy_from_slice(b"\0CD001\x01EL TORITO SPECIFICATION");
    iso[17 * BLOCK + 71] = 19;
    let mut catalogue = [&[1][..], &[0; 29], &[0x55, 0xAA]].concat();
    for (index, &(media, count, bytes)) in boot_images.iter().enumerate() {
        if index > 0 {
            let header = if index + 1 == boot_images.len() { 0x91 } else { 0x90 };
            catalogue.extend([&[header, 0xEF, 1][..], &[0; 29]].concat());
        }
        let block = (iso.len() / BLOCK) as u32;
        catalogue.extend(
            [&[0x88, media, 0, 0, 0, 0][..], &count.to_le_bytes(), &block.to_le_bytes(), &[0; 20]]
                .concat(),
        );
        iso.extend(bytes);
        iso.resize(iso.len().next_multiple_of(BLOCK), 0);
    }
    iso[19 * BLOCK..][..catalogue.len()].copy_from_slice(&catalogue);
    scratch.write("cd.iso", [iso, noise(2, 10 * BLOCK)].concat());
}

#[test]
fn the_volume_behind_each_kind_of_el_torito_entry_is_read() {
    let scratch = Scratch::new();
    let (floppy, efi, loader) = (volume(&scratch, 1440), volume(&scratch, 512), noise(3, 4096));
    let mut disk = [&[0; 63 * 512][..], &efi].concat();
    disk[446..462].copy_from_slice(&[0x80, 0, 0, 0, 1, 0, 0, 0, 63, 0, 0, 0, 0, 4, 0, 0]);
    disk[510..512].copy_from_slice(&[0x55, 0xAA]);
    for boot_images in [
        &[(2, 1, &floppy[..])][..],
        &[(4, 1, &disk)],
        &[(0, 4, &loader), (0, 1024, &efi)],
        &[(0, 4, &loader), (0, 0, &efi)],
    ] {
        iso(&scratch, boot_images);
        scratch.run("dufs-fsck --strict cd.iso").exits(0);
        assert!(scratch.run("dufs-inspect cat cd.iso /a.bin").exits(0).stdout == noise(1, 50_000));
    }
    iso(&scratch, &[(2, 1, &floppy), (0, 1, &efi)]);
    let report = scratch.run("dufs-fsck --json cd.iso").exits(0).json();
    assert_eq!(column(&report["volumes"], "offset"), json!([40 << 10, 1480 << 10]));
    let before = scratch.read("cd.iso");
    scratch.run("dufs-edit rm --partition 2 cd.iso /a.bin").exits(8).says("never written");
    assert!(scratch.read("cd.iso") == before);
}

#[test]
fn an_iso_without_a_fat_boot_image_is_named() {
    let scratch = Scratch::new();
    for boot_images in [&[][..], &[(0, 4, &noise(3, 4096)[..])]] {
        iso(&scratch, boot_images);
        scratch.run("dufs-fsck cd.iso").exits(8).says("ISO 9660");
        scratch.run("dufs-fsck --repair --format fat12 cd.iso").exits(8).says("ISO 9660");
    }
}

const PAGE: usize = 4096;

/// The partition after its spare page has moved `moves` times, copy by copy as on the device.
fn wear_levelled(volume: &[u8], moves: usize) -> Vec<u8> {
    let words = |words: &[usize]| {
        words.iter().flat_map(|&word| (word as u32).to_le_bytes()).collect::<Vec<u8>>()
    };
    let padded = |bytes: Vec<u8>| [&bytes[..], &vec![0xFF; PAGE - bytes.len()]].concat();
    let mut flash = [&[0xFF; PAGE][..], volume].concat();
    let positions = flash.len() / PAGE;
    for spare in (0..moves).map(|step| step % positions) {
        let next = (spare + 1) % positions;
        flash.copy_within(next * PAGE..(next + 1) * PAGE, spare * PAGE);
    }
    let turns = moves / positions % (positions - 1);
    let mut state = [words(&[0, positions, turns, 0, 16, PAGE, 2, 77]), vec![0; 28]].concat();
    let mut hasher = crc32fast::Hasher::new_with_initial(u32::MAX);
    hasher.update(&state);
    state.extend(hasher.finalize().to_le_bytes());
    state.extend(noise(4, moves % positions * 16));
    let config = words(&[0, flash.len() + 3 * PAGE, PAGE, PAGE, 16, 16, 2, 32]);
    [flash, padded(state.clone()), padded(state), padded(config)].concat()
}

#[test]
fn a_wear_levelled_dump_is_read_wherever_its_spare_page_is() {
    let scratch = Scratch::new();
    let volume = volume(&scratch, 128);
    for moves in [0, 1, 7, 32, 33, 33 * 5 + 11, 33 * 32 + 2] {
        scratch.write("flash.bin", wear_levelled(&volume, moves));
        scratch.run("dufs-fsck --strict flash.bin").exits(0);
        let read = scratch.run("dufs-inspect cat flash.bin /a.bin").exits(0).stdout;
        assert!(read == noise(1, 50_000), "{moves} moves");
    }
}

#[test]
fn a_wear_levelled_dump_is_never_written_and_needs_one_sound_state() {
    let scratch = Scratch::new();
    let flash = wear_levelled(&volume(&scratch, 128), 40);
    scratch.write("flash.bin", &flash);
    for line in ["dufs-fsck --repair flash.bin", "dufs-edit rm flash.bin /a.bin"] {
        scratch.run(line).exits(8).says("wear levelling");
    }
    assert!(scratch.read("flash.bin") == flash);
    scratch.write("chip.bin", [&[0xFF; 16 * PAGE][..], &flash].concat());
    scratch.run("dufs-fsck --repair --offset 64K chip.bin").exits(8).says("wear-levelled");

    scratch.patch("flash.bin", 33 * PAGE as u64 + 8, &[9]);
    assert!(scratch.run("dufs-inspect cat flash.bin /a.bin").stdout == noise(1, 50_000));
    scratch.patch("flash.bin", 34 * PAGE as u64 + 8, &[9]);
    scratch.run("dufs-fsck flash.bin").exits(8).says("both copies of its state");
}
