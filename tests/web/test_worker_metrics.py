from slim_stream.errors import UnavailableError
from slim_stream.messages import Matching, Notice
from tests.web.fake import EMPTY_STATUS


def scrape(web):
    lines = web.client.get("/metrics").text.splitlines()
    pairs = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
    return {name: float(value) for name, value in pairs}


def test_meters_and_status_become_samples(web):
    meters = web.service.meters
    meters.accepted["left"] += 3
    meters.refused["right", "bad_time"] += 2
    meters.state_bytes["history"] = 512
    meters.on_latency(2.0, 100)
    meters.on_latency(-1.0, 5)
    meters.on_match(0.25)
    web.service.current = EMPTY_STATUS.model_copy(
        update={
            "lag": 7,
            "matching": Matching(expected_precision=0.9),
            "warnings": [Notice(code="clock_offset", message="")],
        }
    )
    expected = {
        'slim_records_accepted_total{side="left"}': 3,
        'slim_records_accepted_total{side="right"}': 0,
        'slim_records_refused_total{reason="bad_time",side="right"}': 2,
        'slim_records_refused_total{reason="bad_time",side="left"}': 0,
        'slim_state_bytes{part="history"}': 512,
        'slim_record_to_link_seconds_bucket{le="1.0"}': 5,
        'slim_record_to_link_seconds_bucket{le="2.5"}': 105,
        "slim_record_to_link_seconds_sum": 200,
        'slim_match_duration_seconds_bucket{le="0.25"}': 1,
        "slim_lag_messages": 7,
        "slim_expected_precision_ratio": 0.9,
        'slim_warning{code="clock_offset"}': 1,
    }
    samples = scrape(web)
    assert {name: samples[name] for name in expected} == expected
    assert "slim_threshold" not in samples


def test_a_worker_reports_on_itself_when_the_status_is_out_of_reach(web):
    web.service.error, web.service.unready = UnavailableError("no broker"), "no broker"
    samples = scrape(web)
    assert samples["slim_ready"] == 0
    assert "slim_lag_messages" not in samples


def test_a_worker_that_is_loading_does_not_report_zero_links(web):
    web.service.feed.loaded = False
    assert "slim_links" not in scrape(web)


def test_no_label_holds_what_a_client_sent(web):
    web.client.get("/v1/entities/left/private-id")
    web.client.get("/private-id")
    samples = scrape(web)
    assert samples['slim_http_requests_total{code="200",route="/v1/entities/{side}/{id}"}'] == 1
    assert not any("private" in name for name in samples)
