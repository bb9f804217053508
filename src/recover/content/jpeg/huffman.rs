//! A Huffman table (annex C), made for skipping codes quickly.

/// Codes of up to this many bits, which are nearly all, take one look-up.
const QUICK_BITS: u32 = 10;
const LONGEST: usize = 16;

/// A symbol, and the length of its code. A length of 0 means that there is no such code.
#[derive(Clone, Copy, Default)]
pub struct HuffmanCode {
    pub symbol: u8,
    pub len: u8,
    /// The code's bits, and those of the value after it.
    pub skip: u8,
    /// As an AC code of a sequential scan: how many coefficients it stands for.
    pub advance: u8,
}

/// The `advance` of the code that ends a block. It is more than any block has.
pub const END_OF_BLOCK: u8 = 128;

impl HuffmanCode {
    fn new(symbol: u8, len: u8) -> Self {
        let advance = match (symbol >> 4, symbol & 15) {
            (0..15, 0) => END_OF_BLOCK,
            (zeros, _) => zeros + 1,
        };
        Self { symbol, len, skip: len + (symbol & 15), advance }
    }
}

pub struct HuffmanTable {
    quick: [HuffmanCode; 1 << QUICK_BITS],
    /// The longer codes in order, each with the first 16-bit value that is past it.
    slow: Vec<(u32, HuffmanCode)>,
}

impl HuffmanTable {
    /// Reads the counts and symbols at the start of `bytes`, and returns what follows them too.
    pub fn parse(bytes: &[u8]) -> Option<(Box<Self>, &[u8])> {
        let (counts, mut rest) = bytes.split_at_checked(LONGEST)?;
        let mut table = Box::new(Self { quick: [HuffmanCode::default(); _], slow: Vec::new() });
        let mut start = 0u32;
        for (len, &count) in (1u8..).zip(counts) {
            let symbols = rest.split_off(..usize::from(count))?;
            for &symbol in symbols {
                let (code, end) = (HuffmanCode::new(symbol, len), start + (1 << (16 - len)));
                if end > 1 << 16 {
                    return None;
                }
                if u32::from(len) <= QUICK_BITS {
                    let index = |value: u32| (value >> (16 - QUICK_BITS)) as usize;
                    table.quick[index(start)..index(end)].fill(code);
                } else {
                    table.slow.push((end, code));
                }
                start = end;
            }
        }
        Some((table, rest))
    }

    /// The code in the top bits of `window`.
    #[inline]
    pub fn code(&self, window: u64) -> Option<HuffmanCode> {
        let code = self.quick[(window >> (64 - QUICK_BITS)) as usize];
        if code.len != 0 { Some(code) } else { self.long_code((window >> 48) as u32) }
    }

    #[cold]
    fn long_code(&self, bits: u32) -> Option<HuffmanCode> {
        self.slow.get(self.slow.partition_point(|&(end, _)| end <= bits)).map(|&(_, code)| code)
    }
}
