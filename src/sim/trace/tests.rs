use super::*;

const CLEAN: [u64; 3] = [176_000, 1_250_500, 20_125];

fn outcome(text: &str) -> Result<(Vec<u64>, String), String> {
    let Trace { rounds, warnings } = read(text.as_bytes()).map_err(|error| error.to_string())?;
    Ok((rounds, warnings.iter().map(Remark::to_string).collect()))
}

/// Each text gives `rounds`, without a warning.
fn assert_read(rounds: &[u64], texts: &[&str]) {
    let outcomes = texts.iter().map(|text| (text, outcome(text)));
    let wrong: Vec<_> = outcomes.filter(|(_, got)| *got != Ok((rounds.to_vec(), String::new()))).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

/// Each text is refused at its line, with a message that has the given words.
fn assert_refused(cases: &[(&str, usize, &str)]) {
    let outcomes = cases.iter().map(|case| (case, outcome(case.0)));
    let named = |message: &str, line, cause| {
        message.starts_with(&format!("line {line}: ")) && message.contains(cause)
    };
    let wrong: Vec<_> = outcomes
        .filter(|((_, line, cause), got)| !got.as_ref().is_err_and(|m| named(m, *line, *cause)))
        .collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn plain_lists_in_any_encoding() {
    assert_read(
        &CLEAN,
        &[
            "176000\n1250500\n20125",
            "\u{feff}bytes\r\"176000\";\r1250500,\r 20125 # last\r\u{1a}",
            "1.76e5\n1250500.000\n+20125\n\n,\n",
            "\t'176000'\n\t1250500\n#note\n\"20125\n",
            "Final, 25 Mbit/s, camera b\n# size=9, from kbit/s\n176000\n1250500\n20125",
            "video and audio, bytes\n\"176000\",\"\"\n\"1250500\",\"\"\n20125",
            "Bitrate of the final\n\n176000\n1250500\n20125",
            "```\n[bytes]\n-----\n175999.5\n1250500.4\n20125\nTotal: 1446625\n```",
        ],
    );
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        for text in ["\u{feff}t\tbytes\r\n0\t15\r\n1\t20\r\n", "15\r\n20"] {
            let wide: Vec<_> = text.encode_utf16().flat_map(unit).collect();
            assert_eq!(read(&wide[..]).unwrap().rounds, [15, 20]);
        }
    }
}

#[test]
fn units_above_or_beside_the_values() {
    for heading in
        ["kbit/s", "Bitrate [Kbps]", "# values in kb/s", "rateKbps", "KILOBITS PER SECOND", "kbit/s\nvalue"]
    {
        assert_read(&CLEAN, &[&format!("{heading}\n1408\n10004\n161\n")]);
    }
    assert_read(
        &CLEAN,
        &[
            "bits\n1408000\n10004000\n161000",
            "Mbps\n1.408\n10.004\n0.161",
            "Rate, Mbit/s\n1,408\n10,004\n0,161",
            "time,camera 2 kbps\n0,1408\n1,10004\n2,161",
            "Camera 2 (kbit/s)\n1408\n10004\n161",
            "size_kB\n176\n1250.5\n20.125",
            "1408 kbit/s\n10.0040Mbps\n20125 B/s",
            "time,value,unit\n0,1408,kbit/s\n1,10004,kbit/s\n2,161,kbit/s",
            "time,rate\ns,kbit/s\n0,1408\n1,10004\n2,161",
        ],
    );
    assert_read(&[1024, 1536], &["KiB\n1\n1.5"]);
    assert_refused(&[
        ("mb/s\n1\n2", 1, "bits or bytes"),
        ("size (kb)\n1\n2", 1, "bits or bytes"),
        ("bitrate\n1408\n161", 1, "its unit"),
        ("rate (k)\n1\n2", 1, "prefix"),
        ("size (1000 bytes)\n1\n2", 1, "scales"),
        ("time,fps\n0,25\n1,25", 1, "no column of values"),
        ("MB/min\n1\n2", 1, "one second"),
        ("bytes (thousands)\n1\n2", 1, "scales"),
        ("cumulative bytes\n1\n2", 1, "running total"),
        ("1408 kbit/s\n161", 2, "kind of unit"),
        ("7\n12k", 2, "no known unit"),
        ("7\n2.5", 2, "without a unit"),
    ]);
}

#[test]
fn decimal_commas_and_thousands_marks() {
    assert_read(
        &CLEAN,
        &[
            "176,000\n1,250,500\n20,125",
            "176.000\n1.250.500\n20.125",
            "176 000\n1 250 500\n20 125",
            "176'000\n1'250'500\n20'125",
            "176000,2\n1250499,5\n20125",
            "t,bytes\n0,\"176,000\"\n1,\"1,250,500\"\n2,\"20,125\"",
            "Zeit;kB\n0;176\n1;1.250,5\n2;20,125",
        ],
    );
    assert_read(&[176_625, 1_250], &["t,kB\n0,176.625\n1,1.250"]);
    assert_refused(&[
        ("7\n1,500", 2, "ambiguous"),
        ("7\n8\n3000,4000", 3, "one number or two"),
        ("bytes\n176.677\n20.125", 2, "ambiguous"),
        ("1,500\n2,300\n3,100", 1, "one number or two"),
        ("kB\n1.5\n2,5\n3", 3, "unlike"),
        ("t,bytes\n0,176,677\n1,165,769", 2, "each column"),
        ("t,bytes\n0,176\n1,165,769\n2,100", 3, "too many columns"),
    ]);
}

#[test]
fn columns_beside_the_values() {
    assert_read(
        &CLEAN,
        &[
            "0,176000\n1,1250500\n2,20125",
            "  1  176000\n  2  1250500\n  3  20125",
            "176000;0\n1250500;1\n20125;2",
            ",176000\n,1250500\n,20125",
            ",bytes\n0,176000\n1,1250500\n2,20125",
            "# time kbit/s\n0 1408\n1 10004\n2 161",
            "sep=;\nReport;\nLength;3\n;\nbytes;note;time (ms)\n176000;a;0\n1250500;;1010\n;;\n20125;b;1990\nSum;;",
            "time,frames,size\n0:59,25,176000\n1:00,25,1250500\n1:01,25,20125\nTotal,75,1446625",
            "name,time,bytes\nx,2025-01-01T00:00:01Z,20125\nx,2025-01-01T00:00:00Z,1250500\nx,2024-12-31T23:59:59Z,176000",
            "| time | bytes |\n|---|---|\n| 0 | 176000 |\n| 1 | 1250500 |\n| 2 | 20125 |",
        ],
    );
    assert_read(
        &[300, 700],
        &["t,B/s\n0,200\n0.5,400\n1,600\n1.5,800", "t,B\n0,100\n0.5,200\n1,300\n1.5,400"],
    );
    assert_refused(&[
        ("t,video bytes,audio bytes\n0,5,1\n1,6,1", 1, "several columns"),
        ("0,5000,1\n1,6000,0", 1, "which column"),
        ("frame,size\n0,5000\n1,600", 1, "no times"),
        ("bytes per frame\n5000\n600", 1, "no times"),
        ("time\n0\n1\n2", 1, "no column of values"),
        ("0,5000\n40,6000\n80,7000", 2, "time (ms)"),
        ("time,bytes\n1/2/25 10:00:00,5\n1/2/25 10:00:01,6", 2, "no time"),
    ]);
}

#[test]
fn a_missing_second_is_named() {
    for missing in ["#N/A", "#DIV/0!", "#WERT!", "NaN", "n/a", "null", "inf", "-", "\"\""] {
        assert_refused(&[
            (&format!("{missing}\n7\n8"), 1, "no value"),
            (&format!("bytes\n{missing}\n7\n8"), 2, "no value"),
            (&format!("7\n{missing}\n8"), 2, "no value"),
            (&format!("t;bytes\n0;{missing}\n1;7\n2;8"), 2, "no value"),
        ]);
    }
    assert_refused(&[
        ("t,bytes\n0,5\n1,6\n3,7\n4,8", 4, "gap"),
        ("t,bytes\n0,5\n1,6\n1,7\n2,8", 4, "repeats"),
        ("t,bytes\n0,5\n1,6\n0,7\n1,8", 4, "back in time"),
        ("7\nTotal 7\n8", 2, "total"),
        ("7;\n;\n8;", 2, "no value"),
        ("time,kbit/s\n0,\n1,", 2, "no value"),
        ("7\n-3", 2, "between 0"),
        ("7\n1e99", 2, "between 0"),
        ("7\n\u{1b}[2J", 2, "\\u{1b}"),
        ("t,bytes\n0,5\n0.1,6\n0.2,6\n1e15,7", 5, "30 days"),
    ]);
}

#[test]
fn a_doubtful_plain_list_is_read_with_a_warning() {
    for (text, rounds, line) in [
        ("7\n\n8\n\n9", &[7, 8, 9][..], 2),
        ("bytes\n\n7\n8", &[7, 8], 2),
        ("Report\n\"\"\n7\n8", &[7, 8], 2),
        ("GB v France\n7\n8", &[7, 8], 1),
        ("0,\n1,\n2,\n3,\n4,", &[0, 1, 2, 3, 4], 5),
        ("7\n####\n8", &[7, 8], 2),
        ("bytes\nabout 6\n7\n8", &[7, 8], 2),
        ("# the encoder counts Mbit/s\n7\n8", &[7, 8], 1),
        ("1\n2\n4\n7", &[1, 2, 4, 7], 4),
    ] {
        let (read, warning) = outcome(text).unwrap();
        assert!(read == rounds && warning.starts_with(&format!("line {line}: ")), "{text:?}: {warning}");
    }
}

#[test]
fn ffprobe_packets_and_frames_are_summed_by_second() {
    let forms = [
        "packet,T,S",
        "packet,T,S,side_data,\n",
        "T,S",
        "T,S,K_,",
        "packet,N/A,T,S",
        "packet,0,T,0.040000,S",
        "frame,T,S,I",
        "packet|pts_time=T|size=S",
        "pts_time=N/A,dts_time=T,size=S",
        "packet,video,0,N/A,N/A,2,T,1,0.100000,S,12810,__",
        "audio,1,-1024,T,-1024,0.000000,1024,0.023220,S,3281,KD,side_data,Skip Samples,1024,0,0,0",
        "frame,video,0,1,0,T,0,0.000000,0,0.000000,2048,0.200000,48,S,160,120,yuv444p,1:1,I,0,0",
        "frame,audio,1,1,0,T,0,0.000000,0,0.000000,1024,0.023220,N/A,S,fltp,1024,1,mono",
    ];
    let packets = [(0.0, 2000), (-0.02, 30), (1.0, 500), (0.96, 400), (0.5, 1), (1.5, 60), (2.0, 7)];
    for form in forms {
        let line = |(time, size)| {
            form.replace('T', &format!("{time:.6}")).replacen('S', &format!("{size}"), 1) + "\n"
        };
        assert_read(&[2431, 560, 7], &[&packets.map(line).concat()]);
    }
    assert_read(
        &[30, 7],
        &["packet;0;10\npacket;1;7\npacket;0,5;20", "0,000000;10\n0,500000;20\n1,000000;7"],
    );
    assert_refused(&[
        ("packet,2747\npacket,486", 1, "-show_entries"),
        ("2747,K_\n486,__", 1, "no times"),
        ("packet,0.000000,2747,48\npacket,0.200000,486,2795", 1, "one size"),
        ("packet,0.000000,2747\npacket,N/A,486\npacket,0.400000,9", 2, "no time"),
        ("packet,0.000000,2747\nframe,0.000000,2747", 2, "same kind"),
        ("packet,0.000000,27\npacket,0.100000,27\npacket,900.000000,27", 3, "over a minute"),
        ("[PACKET]\nsize=27\n[/PACKET]", 1, "-of csv"),
    ]);
}

#[test]
fn what_is_not_a_trace_is_refused_whole() {
    for text in ["", "bytes\n0\n", "time,bytes\n"] {
        assert!(matches!(read(text.as_bytes()), Err(TraceError::Empty)), "{text}");
    }
    assert!(matches!(read(&b"PK\x03\x04\x14\0\0"[..]), Err(TraceError::NotText)));
    assert!(matches!(read(std::io::repeat(b'1')), Err(TraceError::TooLarge)));
}

#[test]
fn no_mixture_of_cells_panics() {
    let pieces = "0~1~2~1500~0.500000~1e308~-~.~,~,~;~|~\t~ ~\n~\n~\n~\"~#~#N/A~N/A~é~µs~kbit/s~B~time~total~packet~video~size=~:";
    let pieces: Vec<_> = pieces.split('~').collect();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let text: String = (0..random.usize(..24)).map(|_| pieces[random.usize(..pieces.len())]).collect();
        assert!(std::panic::catch_unwind(|| outcome(&text)).is_ok(), "{text:?}");
    }
}
