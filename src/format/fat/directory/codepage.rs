//! The DOS code pages that FAT short names and labels are written in.

use encoding_rs::Encoding;
use oem_cp::code_table::{DECODING_TABLE_CP_MAP, ENCODING_TABLE_CP_MAP};

#[derive(Debug, Clone, Copy)]
pub struct Codepage(pub u16);

/// For the command line: "850" or "cp850".
pub fn parse(typed: &str) -> Result<u16, String> {
    let number = typed.to_ascii_lowercase().trim_start_matches("cp").parse().ok();
    let is_known = |&number: &u16| {
        Codepage(number).double_byte().is_some() || DECODING_TABLE_CP_MAP.get(&number).is_some()
    };
    number.filter(is_known).ok_or_else(|| {
        "not a known DOS code page; try 437, 850, 852, 866, 932, 936, 949 or 950".into()
    })
}

impl Codepage {
    /// A volume does not record its code page. This one, the default, shows names as the first
    /// PCs did, and says nothing about what their writer meant.
    pub const UNKNOWN: Self = Self(437);
    /// Japanese, simplified Chinese, Korean and traditional Chinese.
    pub const DOUBLE_BYTE: [Self; 4] = [Self(932), Self(936), Self(949), Self(950)];

    pub fn is_known(self) -> bool {
        self.0 != Self::UNKNOWN.0
    }

    fn double_byte(self) -> Option<&'static Encoding> {
        match self.0 {
            932 => Some(encoding_rs::SHIFT_JIS),
            936 => Some(encoding_rs::GBK),
            949 => Some(encoding_rs::EUC_KR),
            950 => Some(encoding_rs::BIG5),
            _ => None,
        }
    }

    /// Whether `byte` starts a character of two bytes.
    pub fn is_lead(self, byte: u8) -> bool {
        match self.0 {
            932 => matches!(byte, 0x81..=0x9F | 0xE0..=0xFC),
            _ => self.double_byte().is_some() && matches!(byte, 0x81..=0xFE),
        }
    }

    pub fn can_decode(self, bytes: &[u8]) -> bool {
        self.double_byte().is_none_or(|encoding| !encoding.decode_without_bom_handling(bytes).1)
    }

    /// Appends `bytes` as UTF-8.
    pub fn decode(self, bytes: &[u8], out: &mut Vec<u8>) {
        if bytes.is_ascii() {
            return out.extend_from_slice(bytes);
        }
        let text = match (self.double_byte(), DECODING_TABLE_CP_MAP.get(&self.0)) {
            (Some(encoding), _) => encoding.decode_without_bom_handling(bytes).0.into_owned(),
            (None, Some(table)) => table.decode_string_lossy(bytes),
            (None, None) => String::from_utf8_lossy(bytes).into_owned(),
        };
        out.extend_from_slice(text.as_bytes());
    }

    pub fn encode(self, text: &str) -> Option<Vec<u8>> {
        match self.double_byte() {
            Some(encoding) => {
                let (bytes, _, is_lossy) = encoding.encode(text);
                (!is_lossy).then(|| bytes.into_owned())
            }
            None => oem_cp::encode_string_checked(text, ENCODING_TABLE_CP_MAP.get(&self.0)?),
        }
    }
}
