use super::*;

const TS: &str = "#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:0\n\
    #EXTINF:2.048000,\nv10.ts\n#EXTINF:1.032000,\nv11.ts\n#EXT-X-ENDLIST\n";

const SINGLE_FILE: &str = r#"#EXTM3U
#EXT-X-TARGETDURATION:2
#EXT-X-PLAYLIST-TYPE:VOD
#EXT-X-MAP:URI="i.m4s",BYTERANGE="1373@0"
#EXTINF:2.000000,
#EXT-X-BYTERANGE:8455@1373
i.m4s
#EXTINF:2,
#EXT-X-GAP
#EXT-X-BYTERANGE:172
i.m4s
#EXTINF:1,Crosby, Stills
#EXT-X-BYTERANGE:500
i.m4s"#;

const MASTER: &str = r#"#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="group_a",NAME="audio_1",DEFAULT=YES,URI="v1.m3u8"
#EXT-X-MEDIA:TYPE=AUDIO, NAME="a,URI=b", URI="fr.m3u8"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="muxed",NAME="muxed"
#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",NAME="s",URI="s.m3u8"
#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1,URI="i.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=35608,RESOLUTION=32x32,AUDIO="group_a"
v0.m3u8

#EXT-X-STREAM-INF:BANDWIDTH=28000,CODECS="mp4a.40.2",AUDIO="group_a"
v1.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=35608,AUDIO="muxed"
v0.m3u8?again
"#;

const FFMPEG_DASH: &str = r#"<?xml version="1.0" encoding="utf-8"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static" mediaPresentationDuration="PT5.0S">
<Period id="0" start="PT0.0S">
  <AdaptationSet id="1" contentType="audio"><Representation id="2" mimeType="audio/mp4">
    <BaseURL>a.mp4</BaseURL>
    <SegmentList timescale="1000000" duration="3000000" startNumber="1"><Initialization range="0-764" />
      <SegmentURL mediaRange="765-6924" indexRange="765-816" /><SegmentURL mediaRange="6925-9999" />
    </SegmentList>
  </Representation></AdaptationSet>
  <AdaptationSet id="0" contentType="video"><Representation id="0" mimeType="video/mp4">
    <SegmentTemplate timescale="10240" initialization="i.m4s" media="c$RepresentationID$-$Number%05d$.m4s">
      <SegmentTimeline><S t="0" d="20480" r="1" /><S d="10240" /></SegmentTimeline>
    </SegmentTemplate>
  </Representation><Representation id="1" mimeType="video/mp4">
    <SegmentTemplate timescale="1000000" duration="3000000" media="d$Number$.m4s" startNumber="7" />
  </Representation></AdaptationSet>
  <AdaptationSet contentType="text"><Representation><BaseURL>s.vtt</BaseURL></Representation></AdaptationSet>
</Period></MPD>"#;

const PERIODS: &str = r#"<MPD mediaPresentationDuration="P0Y0M0DT0H1M0.5000000000001S">
<BaseURL>http://example.com/a/x.mpd</BaseURL>
<Period duration="PT6S"><BaseURL>b/</BaseURL><SegmentTemplate timescale="10" presentationTimeOffset="100" />
  <AdaptationSet mimeType="video/mp4"><BaseURL>../c/</BaseURL>
    <SegmentTemplate media="$Bandwidth%03d$$$$Time$?k=1&amp;l=2">
      <SegmentTimeline><S t="100" d="10" r="-1" /><S t="120" d="20" r="-1" /></SegmentTimeline>
    </SegmentTemplate>
    <Representation id="v" bandwidth="9"><BaseURL>d/</BaseURL></Representation>
  </AdaptationSet>
</Period><Period><AdaptationSet>
  <Representation id="ad" mimeType="video/mp4"><BaseURL>ad.mp4</BaseURL><SegmentBase /></Representation>
</AdaptationSet></Period></MPD>"#;

const LIVE: &str = r#"<MPD type="dynamic" availabilityStartTime="2020-01-01T00:00:00"
  publishTime="2020-01-01T01:00:00.930Z"><Period start="PT0.0S"><AdaptationSet contentType="video">
<Representation id="0"><SegmentTemplate timescale="1000" duration="2000" media="$Number$" /></Representation>
</AdaptationSet></Period></MPD>"#;

/// Segments are separated by ", ", renditions by " | " and tracks by " || ".
fn show(playlist: Playlist) -> String {
    fn join<T>(items: &[T], by: &str, each: impl Fn(&T) -> String) -> String {
        items.iter().map(each).collect::<Vec<_>>().join(by)
    }
    let name = |location: &Location| String::from_utf8_lossy(&location.0).into_owned();
    let segment = |segment: &Segment| {
        let range = segment.range.as_ref().map(|range| format!("[{range:?}]")).unwrap_or_default();
        format!("{}{range} {:?}", name(&segment.location), segment.duration)
    };
    match playlist {
        Playlist::Master(tracks) => join(&tracks, " || ", |track| join(track, " | ", name)),
        Playlist::Media { tracks, live } => {
            let text =
                join(&tracks, " || ", |track| join(track, " | ", |r| join(&r.segments, ", ", segment)));
            if live { format!("live {text}") } else { text }
        }
    }
}

fn read(syntax: Syntax, text: &str) -> String {
    parse(syntax, text.as_bytes(), &mut |_| panic!("nothing to probe for")).map_or("refused".into(), show)
}

fn hls(text: &str) -> String {
    read(Syntax::Hls, text)
}

fn dash(text: &str) -> String {
    read(Syntax::Dash, text)
}

#[test]
fn names_give_the_syntax() {
    let syntaxes = ["a.b.M3u8", "a.MPD", "mpd", "a.m3u8.tmp"].map(|name| Syntax::of_name(name.as_bytes()));
    assert_eq!(syntaxes, [Some(Syntax::Hls), Some(Syntax::Dash), None, None]);
}

#[test]
fn uris_become_paths() {
    for (base, uri, path) in [
        ("a/b", "../c%20d%3F%.ts?e/f#g", "a/../c d?%.ts"),
        ("a/", "https://example.com:8/b.ts", "/b.ts"),
        ("a/", "//example.com", "/"),
        ("a/", "file:///b", "/b"),
        ("a/", "..", "a/../"),
        ("", r"cam\12:30.ts", r"cam\12:30.ts"),
        ("", "cam-12:30.ts", "cam-12:30.ts"),
    ] {
        assert_eq!(decode(&resolve(base.as_bytes(), uri.as_bytes()).unwrap()).0, path.as_bytes(), "{uri}");
    }
}

#[test]
fn hls_playlists_name_their_files() {
    assert_eq!(hls(TS), "v10.ts 2.048s, v11.ts 1.032s");
    assert_eq!(hls(SINGLE_FILE), "i.m4s[1373..9828] 2s, i.m4s[10000..10500] 1s");
    assert_eq!(hls(MASTER), "v0.m3u8 || v1.m3u8 | fr.m3u8");
    assert_eq!(hls("#EXTM3U\n#EXTINF:200,A song\nsong.mp3\n"), "refused");
    assert_eq!(hls(&format!("{TS}#EXT-X-I-FRAMES-ONLY\n")), "refused");
}

#[test]
fn a_live_playlist_loses_only_its_unfinished_segment() {
    for cut in TS.find("#EXTINF:1").unwrap()..TS.find("\n#EXT-X-END").unwrap() {
        assert_eq!(hls(&TS[..cut]), "live v10.ts 2.048s");
    }
}

#[test]
fn a_byte_order_mark_and_line_ends_change_nothing() {
    for (syntax, text) in [(Syntax::Hls, SINGLE_FILE), (Syntax::Hls, MASTER), (Syntax::Dash, FFMPEG_DASH)] {
        assert_eq!(read(syntax, &format!("\u{feff}\n{}", text.replace('\n', " \r\n"))), read(syntax, text));
    }
}

#[test]
fn senseless_numbers_affect_only_their_segment() {
    for (number, taken) in [("NaN", "2s"), ("-1", "2s"), ("1e99", "2s"), ("1e15", "86400s")] {
        assert_eq!(hls(&TS.replace("2.048000", number)), format!("v10.ts {taken}, v11.ts 1.032s"));
    }
    let max = u64::MAX;
    assert_eq!(hls(&TS.replace("v10", &format!("#EXT-X-BYTERANGE:2@{max}\nv10"))), "v11.ts 1.032s");
    assert!(dash(&FFMPEG_DASH.replace("6924", &max.to_string())).ends_with("|| a.mp4[6925..10000] 2s"));
}

#[test]
fn manifests_name_their_files() {
    assert_eq!(
        dash(FFMPEG_DASH),
        "c0-00001.m4s 2s, c0-00002.m4s 2s, c0-00003.m4s 1s | d7.m4s 3s, d8.m4s 2s \
         || a.mp4[765..6925] 3s, a.mp4[6925..10000] 2s"
    );
    assert_eq!(
        dash(PERIODS).replace("/a/b/../c/d/", "~"),
        "~009$100 1s, ~009$110 1s, ~009$120 2s, ~009$140 2s, /a/ad.mp4 54.5s"
    );
}

#[test]
fn representations_continue_by_id() {
    let period = |files: [&str; 2]| {
        let [a, b] =
            files.map(|f| format!("<Representation id='{f}'><BaseURL>{f}</BaseURL></Representation>"));
        format!("<Period duration='PT1S'><AdaptationSet contentType='audio'>{a}{b}</AdaptationSet></Period>")
    };
    let text = format!("<MPD>{}{}</MPD>", period(["a", "b"]), period(["b", "c"]));
    assert_eq!(dash(&text), "a 1s, c 1s | b 1s, b 1s");
}

#[test]
fn live_numbers_are_found_by_probing() {
    for present in [1795..1801, 1800..1801, 1..1803, 1..4, 1900..1905, 700..1000, 0..0] {
        let mut calls = 0;
        let playlist = parse(Syntax::Dash, LIVE.as_bytes(), &mut |location| {
            calls += 1;
            present.contains(&str::from_utf8(&location.0).unwrap().parse::<u64>().unwrap())
        });
        let expected: Vec<_> = present.clone().map(|number| format!("{number} 2s")).collect();
        assert_eq!(show(playlist.unwrap()), format!("live {}", expected.join(", ")));
        assert!(calls <= 256, "{calls} calls for {present:?}");
    }
    assert!(parse(Syntax::Dash, LIVE.as_bytes(), &mut |_| true).is_some());
}

#[test]
fn playlists_beyond_a_bound_are_refused() {
    let repeated = |repeats: usize| FFMPEG_DASH.replace(r#"r="1" />"#, &format!(r#"r="{repeats}" />"#));
    let attributes: String = (0..1000).map(|i| format!(" a{i}=''")).collect();
    for text in [
        repeated(MAX_SEGMENTS),
        repeated(MAX_SEGMENTS / 10).replace("%05d", "%04000d"),
        FFMPEG_DASH.replace("%05d", "%0999999999d"),
        FFMPEG_DASH
            .replace("<Representation id=\"2\"", &("<Representation/>".repeat(64) + "<Representation")),
        FFMPEG_DASH.replace("<Period", &format!("<Period{attributes}")),
        format!("<!DOCTYPE MPD [<!ENTITY a 'b'>]>{PERIODS}"),
    ] {
        assert!(dash(&text) == "refused", "{text}");
    }
    let variants: String = (0..MAX_RENDITIONS).map(|i| format!("#EXT-X-STREAM-INF:\n{i}\n")).collect();
    for extra in [variants, "a\n".repeat(MAX_SEGMENTS), "a".repeat(MAX_PATH + 1)] {
        let start = if extra.starts_with('#') { MASTER } else { TS };
        assert!(hls(&format!("{start}{extra}")) == "refused");
    }
}

#[test]
fn manifests_that_would_be_slow_to_read_are_refused() {
    let declaring = |text: &str| PERIODS.replace("<MPD", &format!("<MPD {text}"));
    let prefixes: String = (0..100).map(|i| format!("xmlns:p{i}='u' ")).collect();
    let shared =
        format!("<SegmentList>{}</SegmentList>", " ".repeat(1 << 20)) + &"<Representation/>".repeat(64);
    for text in [
        declaring(&prefixes),
        declaring(&format!("xmlns:p='\"\"{}'", "u".repeat(1000))),
        format!("<MPD><Period><AdaptationSet contentType='video'>{shared}</AdaptationSet></Period></MPD>"),
        FFMPEG_DASH
            .replace(r#"r="1" "#, r#"r="20000" "#)
            .replace("%05d", &format!("%{}5d", "0".repeat(4000))),
    ] {
        assert_eq!(dash(&text), "refused");
    }
}

#[test]
fn a_namespace_may_be_declared_again_and_again() {
    let keys = "<c:pssh xmlns:c='urn:mpeg:cenc:2013'/>".repeat(2000);
    assert_eq!(dash(&PERIODS.replace("</MPD>", &(keys + "</MPD>"))), dash(PERIODS));
}

#[test]
fn only_the_last_run_of_a_timeline_is_left_open() {
    assert!(
        dash(&FFMPEG_DASH.replace(r#"r="1" "#, r#"r="-1" "#))
            .starts_with("c0-00001.m4s 2s, c0-00002.m4s 1s |")
    );
}

#[test]
fn deep_nesting_fits_an_ordinary_stack() {
    let deep = PERIODS.replace("</MPD>", &("<a>".repeat(200_000) + &"</a>".repeat(200_000) + "</MPD>"));
    let thread = std::thread::Builder::new().stack_size(2 << 20).spawn(move || dash(&deep));
    assert_eq!(thread.unwrap().join().unwrap(), dash(PERIODS));
}

#[test]
fn mutated_playlists_do_not_panic() {
    let seed = std::env::var("SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    let mut rng = fastrand::Rng::with_seed(seed);
    let words =
        ["", "0", "-1", "NaN", "9223372036854775807", "18446744073709551615", "$", "%", "\"", "\n", "é"];
    for _ in 0..3000 {
        let sample = rng.choice([TS, SINGLE_FILE, MASTER, FFMPEG_DASH, PERIODS, LIVE]).unwrap();
        let mut bytes = sample.as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            // Most other changes only break the XML, so half of them replace a number.
            let mut at = rng.usize(..bytes.len());
            if rng.bool() {
                at += bytes[at..].iter().position(u8::is_ascii_digit).unwrap_or(0);
            }
            let digits = bytes[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
            bytes.splice(at..at + digits.max(1), rng.choice(words).unwrap().bytes());
        }
        let syntax = if sample.starts_with('#') { Syntax::Hls } else { Syntax::Dash };
        parse(syntax, &bytes, &mut |_| rng.bool());
    }
}
