//! The formats that ffprobe may find. Each holds sound or video, and none opens another file.

use crate::media::reader::le;
use std::ops::Range;

/// ffprobe's highest probe score.
pub const CERTAIN: u32 = 100;

/// How to time a file that is too large to show whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    /// It has one rate throughout.
    Steady,
    /// A table at one end lists every packet.
    Tabled,
    /// Reading can start anywhere, and packets carry timestamps.
    Stamped,
    /// Reading can start anywhere, but frames have to be counted.
    Counted,
    /// Only the header knows.
    Stated,
}

/// Finds the whole packets in bytes that were cut from the middle of a file.
type Align = fn(&[u8]) -> Option<Range<usize>>;

#[derive(Debug)]
pub struct Demuxer {
    /// ffmpeg's name for it.
    pub name: &'static str,
    /// Ours.
    pub format: &'static str,
    pub timing: Timing,
    /// How its files start, if they all start alike.
    pub magic: Option<&'static [u8]>,
    /// Its probe gives good files a low score, at least when they start with junk.
    pub is_modest: bool,
    /// For a demuxer that cannot find the next packet by itself.
    pub align: Option<Align>,
}

const fn demuxer(name: &'static str, timing: Timing) -> Demuxer {
    Demuxer { name, format: name, timing, magic: None, is_modest: false, align: None }
}

impl Demuxer {
    pub fn min_score(&self) -> u32 {
        if self.is_modest { CERTAIN / 4 } else { CERTAIN / 2 }
    }

    const fn called(self, format: &'static str) -> Demuxer {
        Demuxer { format, ..self }
    }

    const fn magic(self, magic: &'static [u8]) -> Demuxer {
        Demuxer { magic: Some(magic), ..self }
    }

    const fn modest(self) -> Demuxer {
        Demuxer { is_modest: true, ..self }
    }

    const fn aligned(self, align: Align) -> Demuxer {
        Demuxer { align: Some(align), ..self }
    }
}

use Timing::{Counted, Stamped, Stated, Steady, Tabled};

pub const DEMUXERS: &[Demuxer] = &[
    demuxer("aiff", Steady),
    demuxer("au", Steady).magic(b".snd"),
    demuxer("dnxhd", Steady),
    demuxer("dsf", Steady).magic(b"DSD \x1c"),
    demuxer("dv", Steady),
    demuxer("iff", Steady).magic(b"FRM8"),
    demuxer("ircam", Steady),
    demuxer("nistsphere", Steady).magic(b"NIST_1A"),
    demuxer("sox", Steady).magic(b".SoX"),
    demuxer("voc", Steady).magic(b"Creative Voice File"),
    demuxer("w64", Steady).magic(b"riff\x2e\x91\xcf\x11"),
    demuxer("wav", Steady),
    demuxer("yuv4mpegpipe", Steady).called("y4m").magic(b"YUV4MPEG2"),
    demuxer("ape", Tabled).magic(b"MAC "),
    demuxer("caf", Tabled).magic(b"caff"),
    demuxer("mov", Tabled).called("mp4"),
    demuxer("tta", Tabled).magic(b"TTA1"),
    demuxer("asf", Stamped).magic(b"\x30\x26\xb2\x75\x8e\x66\xcf\x11"),
    demuxer("dhav", Stamped).magic(b"DHAV"),
    demuxer("flac", Stamped).magic(b"fLaC"),
    demuxer("flv", Stamped).magic(b"FLV\x01"),
    demuxer("ivf", Stamped).magic(b"DKIF").aligned(ivf_frames),
    demuxer("matroska", Stamped).magic(b"\x1a\x45\xdf\xa3"),
    demuxer("mpeg", Stamped).called("mpegps").modest(),
    demuxer("mpegts", Stamped).modest(),
    demuxer("nut", Stamped).magic(b"nut/multimedia"),
    demuxer("ogg", Stamped).magic(b"OggS"),
    demuxer("rm", Stamped).magic(b".RMF"),
    demuxer("wv", Stamped).called("wavpack").magic(b"wvpk").aligned(wavpack_blocks),
    demuxer("aac", Counted),
    demuxer("ac3", Counted).modest(),
    demuxer("amr", Counted).magic(b"#!AMR"),
    demuxer("avi", Counted),
    demuxer("cavsvideo", Counted).called("cavs"),
    demuxer("dirac", Counted),
    demuxer("dts", Counted),
    demuxer("dtshd", Counted).magic(b"DTSHDHDR"),
    demuxer("eac3", Counted).modest(),
    demuxer("h264", Counted),
    demuxer("hevc", Counted),
    demuxer("loas", Counted),
    demuxer("m4v", Counted),
    demuxer("mlp", Counted),
    demuxer("mp3", Counted),
    demuxer("mpegvideo", Counted),
    demuxer("mxf", Counted).magic(b"\x06\x0e\x2b\x34\x02\x05\x01\x01\x0d\x01\x02\x01\x01\x02"),
    demuxer("truehd", Counted),
    demuxer("vc1", Counted).modest(),
    demuxer("vvc", Counted),
    demuxer("adx", Stated),
    demuxer("ast", Stated),
    demuxer("av1", Stated),
    demuxer("bink", Stated),
    demuxer("gxf", Stated),
    demuxer("mpc", Stated).called("musepack"),
    demuxer("mpc8", Stated).called("musepack").magic(b"MPCK"),
    demuxer("nsv", Stated),
    demuxer("nuv", Stated),
    demuxer("obu", Stated).called("av1"),
    demuxer("oma", Stated),
    demuxer("qcp", Stated),
    demuxer("roq", Stated),
    demuxer("smjpeg", Stated),
    demuxer("spdif", Stated),
    demuxer("smk", Stated).called("smacker"),
    demuxer("tak", Stated).magic(b"tBaK"),
    demuxer("wtv", Stated).magic(b"\xb7\xd8\x00\x20\x37\x49\xda\x11"),
    demuxer("xwma", Stated),
];

/// `names` is ffprobe's list for one demuxer, such as `matroska,webm`.
pub fn named(names: &str) -> Option<&'static Demuxer> {
    DEMUXERS.iter().find(|demuxer| names.split(',').any(|name| name == demuxer.name))
}

pub fn whitelist() -> String {
    DEMUXERS.iter().map(|demuxer| demuxer.name).collect::<Vec<_>>().join(",")
}

/// The first run of at least two packets. `next` gives the end of a packet that starts at the given place, if
/// another starts there.
fn chain(bytes: &[u8], next: impl Fn(usize) -> Option<usize>) -> Option<Range<usize>> {
    let start = (0..bytes.len()).find(|&at| next(at).is_some())?;
    Some(start..std::iter::successors(Some(start), |&at| next(at)).last()?)
}

/// A block starts with the magic and the size of the rest.
fn wavpack_blocks(bytes: &[u8]) -> Option<Range<usize>> {
    let header = |at: usize| bytes.get(at..)?.strip_prefix(b"wvpk")?.get(..4);
    chain(bytes, |at| {
        at.checked_add(le(header(at)?) as usize)?.checked_add(8).filter(|&end| header(end).is_some())
    })
}

/// A frame starts with its size and a timestamp, which is a little above the last.
fn ivf_frames(bytes: &[u8]) -> Option<Range<usize>> {
    let header = |at: usize| bytes.get(at..)?.get(..12).map(|header| (le(&header[..4]), le(&header[4..])));
    chain(bytes, |at| {
        let (size, time) = header(at).filter(|&(size, time)| size > 0 && time < 1 << 40)?;
        let end = at.checked_add(size as usize)?.checked_add(12)?;
        header(end).filter(|&(size, next)| size > 0 && (time..time + (1 << 20)).contains(&next)).map(|_| end)
    })
}
