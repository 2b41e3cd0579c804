use super::*;

const GOOD: Reply = Reply { is_good: true, sense: Vec::new(), data: Vec::new() };

fn fixed(key: u8, code: u8, detail: u8) -> Vec<u8> {
    vec![0x70, 0, key, 0, 0, 0, 0, 10, 0, 0, 0, 0, code, detail, 0, 0, 0, 0]
}

fn check(sense: Vec<u8>) -> Reply {
    Reply { sense, ..Reply::default() }
}

fn registers(status: u8, count: u8) -> Vec<u8> {
    vec![0x72, 1, 0, 0x1d, 0, 0, 0, 14, 9, 12, 0, 0, 0, count, 0, 0, 0, 0, 0, 0, 0x40, status]
}

fn ata(sense: Vec<u8>) -> Option<bool> {
    let drive = |command: &[u8], len| {
        assert_eq!((command, len), (&b"\x85\x06\x20\0\0\0\0\0\0\0\0\0\0\0\xe5\0"[..], 0));
        Ok(check(sense.clone()))
    };
    is_asleep(drive, false)
}

fn scsi(data: Vec<u8>, is_usb: bool) -> Option<bool> {
    let drive = |command: &[u8], len| match (command, len) {
        ([0x03, 0, 0, 0, 18, 0], 18) => Ok(Reply { data: data.clone(), ..GOOD }),
        _ => Ok(check(fixed(5, 0x20, 0))),
    };
    is_asleep(drive, is_usb)
}

#[test]
fn an_ata_drive_answers_in_either_format() {
    for (count, expected) in
        [(0, Some(true)), (1, Some(true)), (0x82, Some(false)), (0xff, Some(false)), (0x33, None)]
    {
        assert_eq!(ata(registers(0x50, count)), expected);
        let mut sense = fixed(1, 0, 0x1d);
        (sense[0], sense[4], sense[6]) = (0xf0, 0x50, count);
        assert_eq!(ata(sense), expected);
    }
    let mut second = registers(0x50, 0);
    second.splice(8..8, [3, 2, 0, 0]);
    assert_eq!(ata(second), Some(true));
}

#[test]
fn registers_that_are_blank_cut_off_or_in_error_tell_nothing() {
    assert_eq!([fixed(1, 0, 0x1d), registers(0, 0), registers(0x51, 0)].map(ata), [None; 3]);
    let whole = registers(0x50, 0);
    (0..whole.len()).for_each(|len| assert_eq!(ata(whole[..len].to_vec()), None));
}

#[test]
fn a_scsi_drive_is_asked_for_its_sense() {
    assert_eq!([2, 4, 9, 10].map(|detail| scsi(fixed(0, 0x5e, detail), false)), [Some(true); 4]);
    assert_eq!([1, 3, 5, 8].map(|detail| scsi(fixed(0, 0x5e, detail), false)), [Some(false); 4]);
    assert_eq!([false, true].map(|is_usb| scsi(fixed(0, 0, 0), is_usb)), [Some(false), None]);
    assert_eq!(scsi(fixed(2, 4, 2), false), None);
}

#[test]
fn standby_falls_back_to_scsi_and_never_stops_the_unit() {
    let run = |replies: &[Reply]| {
        let mut sent = Vec::new();
        let outcome = stand_by(|command, _| {
            sent.push(command.to_vec());
            Ok(replies[sent.len() - 1].clone())
        });
        (outcome.map_err(|error| error.kind()), sent)
    };
    let (ata, scsi) = (b"\x85\x06\0\0\0\0\0\0\0\0\0\0\0\0\xe0\0".to_vec(), b"\x1b\0\0\0\x30\0".to_vec());
    let rejected = check(fixed(5, 0x20, 0));
    assert_eq!(run(&[GOOD]), (Ok(()), vec![ata.clone()]));
    assert_eq!(run(&[check(fixed(0xb, 0, 0))]), (Err(ErrorKind::Other), vec![ata.clone()]));
    assert_eq!(run(&[rejected.clone(), GOOD]), (Ok(()), vec![ata.clone(), scsi.clone()]));
    assert_eq!(run(&[rejected.clone(), rejected]), (Err(ErrorKind::Unsupported), vec![ata, scsi]));
}

#[test]
fn an_image_is_no_drive() {
    assert!(Drive::of(&tempfile::tempfile().unwrap().metadata().unwrap()).is_none());
}
