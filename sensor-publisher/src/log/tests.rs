//! One small log, saved in each of the ways that people have them.

use dssp_readings::unit::Conversion;

use super::*;

const CLEAN: &str = "time,temperature,pressure
2026-03-12T09:00:00Z,21.5,1013.25
2026-03-13T09:30:00Z,-3,998.5
2026-03-14T21:00:00Z,,1000
";

/// The readings as `sensor kind time value`, in the kind's unit, or the error.
fn read(bytes: impl AsRef<[u8]>, options: &Options) -> Result<(Vec<String>, Report), String> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("log.csv");
    std::fs::write(&path, bytes).unwrap();
    let mut found = Vec::new();
    let report = Log::open(&path, options).and_then(|log| {
        log.replay(&mut |sample| {
            let own = sample.kind.built_in_unit().unwrap();
            let value =
                Conversion::between(sample.unit.as_deref().unwrap_or(own), own).unwrap().apply(sample.value);
            found.push(format!("{} {} {} {value}", sample.sensor, sample.kind, sample.time.unwrap()));
            Ok(())
        })
    });
    report.map(|report| (found, report)).map_err(|error| format!("{error:#}"))
}

fn clean() -> Vec<String> {
    let readings = read(CLEAN, &Options::default()).unwrap().0;
    assert_eq!((readings.len(), &*readings[0]), (5, "log temperature 2026-03-12T09:00:00Z 21.5"));
    readings
}

fn with_times(name: &str, times: [&str; 3]) -> String {
    let stamps = ["2026-03-12T09:00:00Z", "2026-03-13T09:30:00Z", "2026-03-14T21:00:00Z"];
    stamps.iter().zip(times).fold(CLEAN.replacen("time", name, 1), |log, (old, new)| log.replace(old, new))
}

#[test]
fn every_way_of_saving_gives_the_same_readings() {
    let degrees = CLEAN.replace("temperature", "Température (°C)");
    let semicolons = CLEAN.replace(',', ";");
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let texts = [
        ("BOM and CRLF", format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"))),
        ("CR alone", CLEAN.replace('\n', "\r")),
        ("no last line end", CLEAN.trim_end().to_owned()),
        ("tabs", CLEAN.replace(',', "\t")),
        ("bars", CLEAN.replace(',', " | ")),
        ("decimal commas", semicolons.replace('.', ",")),
        ("thousands", semicolons.replace('.', ",").replace("1013", "1.013").replace("1000", "1 000")),
        (
            "quoted decimal commas",
            CLEAN.replace("21.5", "\"21,5\"").replace("1013.25", "\"1013,25\"").replace("998.5", "\"998,5\""),
        ),
        ("sep line", format!("sep=~\n{}", CLEAN.replace(',', "~"))),
        ("all quoted", CLEAN.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))).collect()),
        ("titles", format!("Temperature log, shed\nExported,2026-04-01\nInterval,30\n\n{CLEAN}")),
        ("comments", format!("# logger 7\n#{}# end\n", CLEAN)),
        ("blank rows", CLEAN.replace('\n', "\n\n,,\n")),
        ("trailing separators", CLEAN.replace('\n', ",,\n")),
        ("header again", format!("{CLEAN}\u{feff}time,temperature,pressure\n")),
        (
            "units row",
            CLEAN
                .replace("pressure\n", "pressure\nUTC,degF,kPa\nSmp,Avg,Avg\n")
                .replace("21.5", "70.7")
                .replace("-3,", "26.6,")
                .replace("1013.25", "101.325")
                .replace("998.5", "99.85")
                .replace("1000", "100"),
        ),
        ("units in cells", CLEAN.replace("21.5", "21.5 °C").replace("998.5", "998.5hPa")),
        ("pascals", CLEAN.replace("1013.25", "101325").replace("998.5", "99850").replace("1000", "100000")),
        (
            "aligned",
            with_times("time", ["2026-03-12 09:00", "2026-03-13 09:30", "2026-03-14 21:00"])
                .replace(",,", ",NA,")
                .replace(',', " "),
        ),
        (
            "aligned names with blanks",
            CLEAN.replace(",,", ",-,").replace(',', "   ").replace("temperature", "Air Temp (C)"),
        ),
        ("markers", CLEAN.replace(",,", ",-999.0,")),
        ("row numbers", CLEAN.replace("\n2", "\n7,2")),
        (
            "a note over two lines",
            CLEAN.replace("pressure", "pressure,note").replace("1013.25", "1013.25,\"door\nopen, again\""),
        ),
        (
            "mostly missing",
            CLEAN
                .replace("pressure", "pressure,a,b,c,d")
                .replace(",,", ",MM,")
                .replace("5\n", "5,MM,MM,MM,MM\n")
                .replace("1000", "1000,MM,MM,MM,MM")
                .replace(',', " "),
        ),
        ("zeros after a power cut", CLEAN.replace("998.5\n", "998.5\n\0\0\0\0")),
        (
            "day first",
            with_times("Date,Time", ["12/03/2026,09.00.00", "13/03/2026,09.30.00", "14/03/2026,21.00.00"]),
        ),
        ("month first", with_times("when", ["3/12/26 9:00 AM", "3/13/26 9:30 AM", "3/14/26 9:00 PM"])),
        (
            "date parts and a clock",
            with_times("Year,Month,Day,Time", ["2026,3,12,900", "2026,3,13,930", "2026,3,14,2100"]),
        ),
        (
            "a date at midnight and a clock",
            with_times(
                "Date,Time",
                [
                    "2026-03-12 00:00:00,9:00 a",
                    "2026-03-13 00:00:00,9:30 a. m.",
                    "2026-03-14 00:00:00,9:00 p",
                ],
            ),
        ),
        (
            "a zone column",
            with_times(
                "time,tz_cd",
                ["2026-03-12 04:00,EST", "2026-03-13 05:30,EDT", "2026-03-14 17:00,EDT"],
            ),
        ),
        (
            "local and UTC",
            with_times(
                "Local Time,UTC Time",
                [
                    "2026-03-12 01:00,2026-03-12 09:00",
                    "2026-03-13 01:30,2026-03-13 09:30",
                    "2026-03-14 13:00,2026-03-14 21:00",
                ],
            ),
        ),
        (
            "HOBO",
            with_times("Date-Time (CET)", ["2026-03-12 10:00", "2026-03-13 10:30", "2026-03-14 22:00"])
                .replace("temperature", "\"Temp, °C (LGR S/N: 1, SEN S/N: 1)\""),
        ),
        (
            "a unit column",
            CLEAN
                .replace("time,", "time,unit,")
                .replace("Z,", "Z,F,")
                .replace("21.5", "70.7")
                .replace("-3,", "26.6,"),
        ),
        (
            "Fahrenheit in the title",
            format!("Unit: Fahrenheit\n{}", CLEAN.replace("21.5", "70.7").replace("-3,", "26.6,")),
        ),
        (
            "time in parts",
            with_times("YYYY,MM,DD,hh,mm", ["2026,3,12,9,0", "2026,03,13,09,30", "2026,3,14,21,0"]),
        ),
        ("epoch", with_times("ts", ["1773306000", "1773394200000", "1773522000.0"])),
        (
            "zone in the name",
            with_times(
                "\"Date Time, GMT+01:00\"",
                ["2026-03-12 10:00", "2026-03-13 10:30", "2026-03-14 22:00"],
            ),
        ),
        (
            "a row for each reading",
            "time,parameter,value,unit\n".to_owned()
                + &clean()
                    .iter()
                    .map(|line| line.split(' ').collect::<Vec<_>>())
                    .map(|p| format!("{},{},{},\n", p[2], p[1], p[3]))
                    .collect::<String>(),
        ),
    ];
    let encoded = [
        ("UTF-16", utf16(&format!("\u{feff}{degrees}"), u16::to_le_bytes)),
        ("UTF-16 with no BOM", utf16(&degrees, u16::to_be_bytes)),
        ("Windows-1252", encoding_rs::WINDOWS_1252.encode(&degrees).0.into_owned()),
        (
            "Windows-1251",
            encoding_rs::WINDOWS_1251
                .encode(&CLEAN.replace("time,temperature,pressure", "время,температура,давление"))
                .0
                .into_owned(),
        ),
    ];
    let mut wrong = Vec::new();
    for (way, bytes) in texts.map(|(way, text)| (way, text.into_bytes())).into_iter().chain(encoded) {
        let found = read(bytes, &Options::default()).map(|(readings, report)| (readings, report.examples));
        if found != Ok((clean(), Vec::new())) {
            wrong.push(format!("{way}: {found:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn an_ambiguous_log_names_the_flag_that_settles_it() {
    let early = with_times("date", ["01/03/2026 09:00", "02/03/2026 09:30", "03/03/2026 21:00"]);
    for (log, flag) in [
        (&*early, "--date-order dmy"),
        (&early.replace("01/03", "13/03").replace("02/03", "03/14"), "two orders"),
        ("time;co2\n2026-03-12;1,013\n", "--decimal"),
        ("time,co2\n46095.5,400\n", "--time-format"),
        ("co2,temp\n400,20\n", "--time none"),
        ("time,co2\n100000000,400\n", "--time-format"),
        ("date,time,co2\n2026-03-14,0.5,400\n2026-03-14,0.625,400\n", "--time-format"),
        ("time;co2\n2026-03-12;950\n2026-03-13;1.050\n", "--decimal"),
        ("time,pressure\n2026-03-12,29.92\n", "inHg"),
        ("time,id,co2\n2026-03-12,1,400\n2026-03-12,2,500\n", "--sensor-column 'id'"),
        ("Time Zone: UTC+08:00\ntime,co2\n2026-03-12 09:00,400\n", "--zone"),
        ("time,temp,hum\n2026-03-12,20,41\ntime,hum,temp\n2026-03-13,41,20\n", "line 3"),
        ("time,a,b\n2026-03-12,1,2\n", "--column"),
        ("time,co2\n", "no rows"),
        ("", "empty"),
        ("{\"time\": 1}", "JSON"),
    ] {
        let error = read(log, &Options::default()).unwrap_err();
        assert!(error.contains(flag), "{log:?}: {error}");
    }
    let settled = read(early, &Options { date_order: Some(DateOrder::Mdy), ..Options::default() }).unwrap().0;
    assert_eq!(settled[0], "log temperature 2026-01-03T09:00:00Z 21.5");
}

#[test]
fn a_bad_row_is_reported_by_line_and_costs_no_other() {
    for (row, cause) in [
        ("2026-03-13T10:00:00Z,\"20,1000", "quote"),
        ("2026-03-13T10:00:00Z,20,5,1000,5", "decimal commas"),
        ("Total,7,7", "not a time"),
        ("2099-03-13T10:00:00Z,7,7", "future"),
        ("2026-03-13T10:00:00Z,hot,", "not a number"),
    ] {
        let (readings, report) =
            read(CLEAN.replace("25\n", &format!("25\n{row}\n")), &Options::default()).unwrap();
        assert_eq!((readings, report.faults), (clean(), 1), "{row}");
        assert!(
            report.examples[0].starts_with("line 3: ") && report.examples[0].contains(cause),
            "{:?}",
            report.examples
        );
    }
}

#[test]
fn columns_and_rows_of_different_sensors_stay_apart() {
    let log = "station,time,ATMP,WTMP\na,2026-03-12,1,2\nb,2026-03-12,3,4\n";
    let sensors = |columns: &[&str], sensor: Option<&str>| {
        let columns = columns.iter().map(|choice| choice.parse().unwrap()).collect();
        let readings =
            read(log, &Options { columns, sensor: sensor.map(Into::into), ..Options::default() }).unwrap().0;
        readings.iter().map(|line| line.split(' ').next().unwrap()).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(sensors(&[], None), "a/ATMP a/WTMP b/ATMP b/WTMP");
    assert_eq!(sensors(&["WTMP=temperature"], None), "a/WTMP b/WTMP");
    assert_eq!(sensors(&["4=temperature"], Some("sea")), "sea/a sea/b");
}

#[test]
fn a_probes_letter_is_no_unit() {
    let readings = read("time,Temp A,Temp B,Temp F\n2026-03-12,1,2,50\n", &Options::default()).unwrap().0;
    assert_eq!(readings[2], "log/Temp F temperature 2026-03-12T00:00:00Z 50");
}

#[test]
fn the_hour_that_the_clocks_repeat_loses_no_reading() {
    let options = Options { zone: dssp_readings::clock::zone("Europe/London").ok(), ..Options::default() };
    let mut rows =
        ["00:30", "01:00", "01:30", "01:00", "01:30", "02:00"].map(|time| format!("2025-10-26 {time},400\n"));
    let mut expected = ["25T23:30", "26T00:00", "26T00:30", "26T01:00", "26T01:30", "26T02:00"]
        .map(|time| format!("log co2 2025-10-{time}:00Z 400"));
    for _ in ["forwards", "backwards"] {
        assert_eq!(read(format!("time,co2\n{}", rows.concat()), &options).unwrap().0, expected);
        rows.reverse();
        expected.reverse();
    }
}

#[test]
fn no_damage_makes_the_reader_panic() {
    let rng = &mut fastrand::Rng::with_seed(7);
    let pieces = [
        "\"",
        ",",
        ";",
        "\n",
        " ",
        "é",
        "−",
        "+",
        "-",
        ":",
        "#",
        "(",
        "99999999999999999999",
        "Mar",
        "1e999",
        "\0",
    ];
    let mut read_through = 0;
    for _ in 0..200 {
        let mut log: Vec<char> = CLEAN.chars().collect();
        for _ in 0..rng.usize(1..6) {
            let at = rng.usize(..log.len());
            log.splice(at..at + rng.usize(..2), pieces[rng.usize(..pieces.len())].chars());
        }
        read_through += usize::from(read(String::from_iter(log), &Options::default()).is_ok());
    }
    assert!(read_through > 100, "only {read_through} damaged logs were read, so little was tested");
}
