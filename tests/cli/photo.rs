//! JPEG pictures of noise, each unlike any other. The rescue benchmark uses them too.

/// The AC symbols, each with a code of three bits: a run of zeros, and the size of a value.
const SYMBOLS: [u8; 7] = [0x01, 0x02, 0x03, 0x04, 0x11, 0x12, END_OF_BLOCK];
const END_OF_BLOCK: u8 = 0;
const BLOCKS_ACROSS: usize = 32;
const BYTES_IN_A_BLOCK: usize = 16;

fn segment(marker: u8, body: &[u8]) -> Vec<u8> {
    [&[0xFF, marker], &(body.len() as u16 + 2).to_be_bytes()[..], body].concat()
}

/// A grey baseline picture of about `len` bytes.
pub fn photo(seed: u64, len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    let rows = (len / BYTES_IN_A_BLOCK / BLOCKS_ACROSS).max(1);
    let (mut scan, mut held, mut held_bits) = (Vec::new(), 0u32, 0);
    let mut put = |value: u32, bits: u8| {
        (held, held_bits) = (held << bits | value & ((1 << bits) - 1), held_bits + bits);
        while held_bits >= 8 {
            held_bits -= 8;
            scan.push((held >> held_bits) as u8);
            if scan.last() == Some(&0xFF) {
                scan.push(0);
            }
        }
    };
    for _ in 0..rows * BLOCKS_ACROSS {
        put(0, 1);
        for _ in 0..random.usize(16..31) {
            let code = random.usize(..SYMBOLS.len() - 1);
            put(code as u32, 3);
            put(random.u32(..), SYMBOLS[code] & 15);
        }
        put(SYMBOLS.len() as u32 - 1, 3);
    }
    put(u32::MAX, 7);
    let [height, width] = [rows, BLOCKS_ACROSS].map(|blocks| (8 * blocks as u16).to_be_bytes());
    [
        vec![0xFF, 0xD8],
        segment(0xE0, b"JFIF\0\x01\x01\0\0\x01\0\x01\0\0"),
        segment(0xDB, &[&[0], &[1; 64][..]].concat()),
        segment(0xC0, &[&[8], &height[..], &width, &[1, 1, 0x11, 0]].concat()),
        segment(0xC4, &[&[0x00, 1], &[0; 15][..], &[0]].concat()),
        segment(0xC4, &[&[0x10, 0, 0, 7], &[0; 13][..], &SYMBOLS].concat()),
        segment(0xDA, &[1, 1, 0, 0, 63, 0]),
        scan,
        vec![0xFF, 0xD9],
    ]
    .concat()
}
