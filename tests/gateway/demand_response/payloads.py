"""Hand-written 2.0b payloads, independent of the code under test."""

from datetime import UTC, datetime

NAMESPACES = (
    'xmlns="http://openadr.org/oadr-2.0b/2012/07" '
    'xmlns:e="http://docs.oasis-open.org/ns/energyinterop/201110" '
    'xmlns:p="http://docs.oasis-open.org/ns/energyinterop/201110/payloads" '
    'xmlns:c="urn:ietf:params:xml:ns:icalendar-2.0"'
)
START = datetime(2031, 7, 1, 16, tzinfo=UTC)


def wrap(name, body):
    inside = f"<oadrSignedObject><{name}>{body}</{name}></oadrSignedObject>"
    return f"<oadrPayload {NAMESPACES}>{inside}</oadrPayload>".encode()


def result(code):
    return f"<e:eiResponse><e:responseCode>{code}</e:responseCode><p:requestID/></e:eiResponse>"


def unit(element="powerReal", units="W", scale="k"):
    body = f"<itemUnits>{units}</itemUnits><siScaleCode>{scale}</siScaleCode>"
    return f"<{element}>{body}</{element}>"


def signal(name="SIMPLE", kind="level", intervals=(("PT1H", 1),), extra="", uids=None):
    rows = "".join(
        f"<e:interval><c:duration><c:duration>{length}</c:duration></c:duration>"
        f"<c:uid><c:text>{uids[index] if uids else index}</c:text></c:uid><e:signalPayload>"
        f"<e:payloadFloat><e:value>{value}</e:value></e:payloadFloat></e:signalPayload></e:interval>"
        for index, (length, value) in enumerate(intervals)
    )
    return (
        f"<e:eiEventSignal><intervals>{rows}</intervals><e:signalName>{name}</e:signalName>"
        f"<e:signalType>{kind}</e:signalType>{extra}</e:eiEventSignal>"
    )


def event(
    id="a",
    signals=None,
    *,
    revision=0,
    status="far",
    start="2031-07-01T16:00:00Z",
    duration="PT1H",
    head="",
    period="",
    target="",
    respond="always",
):
    return (
        f"<oadrEvent><e:eiEvent><e:eventDescriptor><e:eventID>{id}</e:eventID>"
        f"<e:modificationNumber>{revision}</e:modificationNumber>"
        f"<e:eventStatus>{status}</e:eventStatus>{head}</e:eventDescriptor>"
        f"<e:eiActivePeriod><c:properties><c:dtstart><c:date-time>{start}</c:date-time></c:dtstart>"
        f"<c:duration><c:duration>{duration}</c:duration></c:duration>{period}</c:properties>"
        f"</e:eiActivePeriod><e:eiEventSignals>{signal() if signals is None else signals}"
        f"</e:eiEventSignals><e:eiTarget>{target}</e:eiTarget></e:eiEvent>"
        f"<oadrResponseRequired>{respond}</oadrResponseRequired></oadrEvent>"
    )


def distribute(*events, vtn_id="VTN", head=""):
    ids = f"<p:requestID>0042</p:requestID><e:vtnID>{vtn_id}</e:vtnID>"
    return wrap("oadrDistributeEvent", head + ids + "".join(events))


def report_request(id, specifier, point, every="PT1S", send_every="PT1S"):
    return (
        f"<oadrReportRequest><e:reportRequestID>{id}</e:reportRequestID><e:reportSpecifier>"
        f"<e:reportSpecifierID>{specifier}</e:reportSpecifierID>"
        f"<c:granularity><c:duration>{every}</c:duration></c:granularity>"
        f"<e:reportBackDuration><c:duration>{send_every}</c:duration></e:reportBackDuration>"
        f"<e:specifierPayload><e:rID>{point}</e:rID></e:specifierPayload>"
        "</e:reportSpecifier></oadrReportRequest>"
    )
