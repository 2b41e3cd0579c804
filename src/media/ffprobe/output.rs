//! Parses ffprobe's `compact` output, which has lines like `packet|stream_index=0|size=417`.
//!
//! A file can take ffprobe over, so nothing that it prints is trusted to be short or sensible.

use std::ops::ControlFlow;
use std::str::FromStr;

/// The rest of a longer line is dropped.
const MAX_LINE: usize = 1024;
/// Later streams are ignored.
pub const MAX_STREAMS: usize = 64;
/// Some 3,000 years, which leaves room for clocks that count from 1970.
const MAX_TIME: f64 = 1e11;
const MAX_DURATION: f64 = 3600.0;

pub const DESCRIPTION_ENTRIES: &str = "error=code:format=format_name,probe_score,duration\
    :stream=index,codec_type,codec_name,width,sample_rate,avg_frame_rate,r_frame_rate\
    :stream_disposition=attached_pic";
pub const PACKET_ENTRIES: &str = "packet=codec_type,stream_index,pts_time,dts_time,duration_time,size,pos";

/// Times are seconds on the file's own clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Packet {
    pub stream: usize,
    pub time: Option<f64>,
    pub duration: Option<f64>,
    pub size: u64,
    pub offset: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Stream {
    pub index: usize,
    pub is_video: bool,
    pub is_cover: bool,
    /// Whether ffprobe found a size of picture or a sample rate, which it does not in a false match.
    pub is_decodable: bool,
    pub is_pcm: bool,
    pub frame_duration: Option<f64>,
}

/// Streams and packets other than sound and video make no record.
#[derive(Clone, Debug, PartialEq)]
pub enum Record<'a> {
    Packet(Packet),
    Stream(Stream),
    Format { names: &'a str, score: u32, duration: Option<f64> },
    Error { code: i32 },
}

#[derive(Default)]
pub struct Parser {
    line: Vec<u8>,
}

impl Parser {
    /// Takes output in pieces of any length.
    pub fn feed(&mut self, bytes: &[u8], mut each: impl FnMut(Record) -> ControlFlow<()>) -> ControlFlow<()> {
        for part in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend(&part[..part.len().min(MAX_LINE - self.line.len())]);
            if part.ends_with(b"\n") {
                let record = str::from_utf8(&self.line).ok().and_then(|line| parse(line.trim_end()));
                let flow = record.map_or(ControlFlow::Continue(()), &mut each);
                self.line.clear();
                flow?;
            }
        }
        ControlFlow::Continue(())
    }
}

struct Fields<'a>(smallvec::SmallVec<[(&'a str, &'a str); 12]>);

impl<'a> Fields<'a> {
    fn text(&self, key: &str) -> Option<&'a str> {
        self.0.iter().find(|field| field.0 == key).map(|field| field.1)
    }

    fn get<T: FromStr>(&self, key: &str) -> Option<T> {
        self.text(key)?.parse().ok()
    }

    fn time(&self, key: &str) -> Option<f64> {
        self.get(key).filter(|time: &f64| time.abs() < MAX_TIME)
    }

    fn period(&self, key: &str) -> Option<f64> {
        let (frames, seconds) = self.text(key)?.split_once('/')?;
        Some(seconds.parse::<f64>().ok()? / frames.parse::<f64>().ok()?).filter(is_duration)
    }

    fn stream(&self, key: &str) -> Option<usize> {
        let plays = matches!(self.text("codec_type")?, "audio" | "video");
        self.get(key).filter(|&index| plays && index < MAX_STREAMS)
    }
}

fn is_duration(seconds: &f64) -> bool {
    *seconds > 0.0 && *seconds < MAX_DURATION
}

fn parse(line: &str) -> Option<Record<'_>> {
    let (section, fields) = line.split_once('|')?;
    let fields = Fields(fields.split('|').filter_map(|field| field.split_once('=')).collect());
    Some(match section {
        "packet" => Record::Packet(Packet {
            stream: fields.stream("stream_index")?,
            time: fields.time("dts_time").or_else(|| fields.time("pts_time")),
            duration: fields.get("duration_time").filter(is_duration),
            size: fields.get::<u32>("size")?.into(),
            offset: fields.get("pos").filter(|&offset| offset < 1 << 62),
        }),
        "stream" => Record::Stream(Stream {
            index: fields.stream("index")?,
            is_video: fields.text("codec_type") == Some("video"),
            is_cover: fields.get("disposition:attached_pic") == Some(1),
            is_decodable: ["width", "sample_rate"].iter().any(|key| fields.get::<u32>(key) > Some(0)),
            is_pcm: fields.text("codec_name").is_some_and(|name| name.contains("pcm_")),
            frame_duration: fields.period("avg_frame_rate").or_else(|| fields.period("r_frame_rate")),
        }),
        "format" => Record::Format {
            names: fields.text("format_name")?,
            score: fields.get("probe_score")?,
            duration: fields.time("duration").filter(|&seconds| seconds > 0.0),
        },
        "error" => Record::Error { code: fields.get("code")? },
        _ => return None,
    })
}
