//! The standard floppy formats. DOS 1.x knew them by the media byte alone, and emulators still do.

use crate::format::fat::geometry::Geometry;

#[derive(Debug, Clone, Copy)]
pub struct Floppy {
    pub geometry: Geometry,
    pub media: u8,
    pub per_track: u16,
    pub heads: u16,
}

const fn floppy(
    media: u8,
    [tracks, heads, per_track]: [u16; 3],
    [sector_size, per_cluster, fat_size, root_slots]: [u32; 4],
) -> Floppy {
    let total = (tracks * heads * per_track) as u32;
    let (reserved, fats, root) = (1, 2, None);
    let geometry =
        Geometry { sector_size, per_cluster, reserved, fats, fat_size, root_slots, total, root };
    Floppy { geometry, media, per_track, heads }
}

/// Of two with one length, the commoner comes first.
const FLOPPIES: [Floppy; 12] = [
    floppy(0xFE, [40, 1, 8], [512, 1, 1, 64]),   // 160 KiB
    floppy(0xFC, [40, 1, 9], [512, 1, 2, 64]),   // 180 KiB
    floppy(0xFF, [40, 2, 8], [512, 2, 1, 112]),  // 320 KiB
    floppy(0xFA, [80, 1, 8], [512, 2, 1, 112]),  // 320 KiB, MSX
    floppy(0xFD, [40, 2, 9], [512, 2, 2, 112]),  // 360 KiB
    floppy(0xF8, [80, 1, 9], [512, 2, 2, 112]),  // 360 KiB, MSX
    floppy(0xFB, [80, 2, 8], [512, 2, 2, 112]),  // 640 KiB
    floppy(0xF9, [80, 2, 9], [512, 2, 3, 112]),  // 720 KiB
    floppy(0xF9, [80, 2, 15], [512, 1, 7, 224]), // 1,200 KiB
    floppy(0xFE, [77, 2, 8], [1024, 1, 2, 192]), // 1,232 KiB, PC-98
    floppy(0xF0, [80, 2, 18], [512, 1, 9, 224]), // 1,440 KiB
    floppy(0xF0, [80, 2, 36], [512, 2, 9, 240]), // 2,880 KiB
];

impl Floppy {
    /// The formats that are exactly `bytes` long.
    pub fn of_length(bytes: u64) -> impl Iterator<Item = Self> {
        FLOPPIES.into_iter().filter(move |floppy| floppy.geometry.length() == bytes)
    }

    /// The format that a volume has, by its length and media byte.
    pub fn matching(bytes: u64, media: u8) -> Option<Self> {
        Self::of_length(bytes).find(|floppy| floppy.media == media)
    }
}
