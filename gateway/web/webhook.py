"""Posts each alarm as it starts and as it ends, in order, and keeps trying."""

import asyncio
import html
import re
from collections import deque
from itertools import islice

import aiohttp

from gateway.runtime.composition import Runtime
from gateway.state.records import Alarm
from gateway.web.alarm_shapes import alarm
from gateway.web.values import encoded

_LINK = "Alarm webhook"
# A judgement: an alarm goes out promptly, and a burst shares one post.
_LOOK_EVERY_S = 0.5
# A judgement: several alarms for every connector of the largest site can wait, within a bound on
# memory. A post stays small, and its text fits a chat message.
_MOST_WAITING, _MOST_A_POST, _MOST_LINES = 10_000, 100, 10
# A judgement: a receiver that is back hears within a minute, and one that hangs is given up on.
_FIRST_RETRY_S, _LONGEST_RETRY_S, _TIMEOUT_S = 1.0, 60.0, 10.0
_BAD_BODY = (400, 413, 422)  # sending that body again would only hold up the alarms behind it
# The addresses of Slack and Google Chat, and of the Slack-like hooks of Mattermost and Discord.
_READS_MARKUP = re.compile(
    r"https?://(hooks\.slack(-gov)?\.com/|chat\.googleapis\.com/|[^/]+/hooks/\w{26}\b|[^?]+/slack$)",
    re.IGNORECASE,
)


def text_for(url: str, text: str) -> str:
    """Escaped only for a service that would take <...> in it for a link or a mention."""
    return html.escape(text, quote=False) if _READS_MARKUP.match(url) else text


class Webhook:
    """The adapter that posts alarms to `[web] alarm_webhook`.

    Its address is a secret, and stays out of every message.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._waiting: deque[Alarm] = deque(maxlen=_MOST_WAITING)
        self._url: str | None = None
        runtime.state.alarms.listeners.append(self._hear)

    def _hear(self, news: Alarm) -> None:
        starts_or_ends = news.acknowledged is None or news.cleared is not None
        if self._url and starts_or_ends and news.subject != _LINK:
            self._waiting.append(news)

    async def run(self) -> None:
        retry_s = 0.0
        while True:
            self._follow_the_site_file()
            if self._url and (batch := list(islice(self._waiting, _MOST_A_POST))):
                done, fault = await self._post(self._url, batch)
                self._runtime.state.links.changed(_LINK, fault is None, fault or "")
                for news in batch if done else ():
                    if self._waiting and self._waiting[0] is news:
                        self._waiting.popleft()
                retry_s = 0.0 if done else min(_LONGEST_RETRY_S, 2 * retry_s or _FIRST_RETRY_S)
            await asyncio.sleep(max(retry_s, _LOOK_EVERY_S))

    def _follow_the_site_file(self) -> None:
        """A new receiver starts with the alarms that hold."""
        state, url = self._runtime.state, self._runtime.site.web.access.webhook
        if url != self._url:
            self._url = url
            state.links.forget(_LINK)
            self._waiting.clear()
            self._waiting.extend(state.alarms.active.values())

    async def _post(self, url: str, batch: list[Alarm]) -> tuple[bool, str | None]:
        """Whether the batch is done with, and what is wrong."""
        timeout, headers = aiohttp.ClientTimeout(_TIMEOUT_S), {"content-type": "application/json"}
        try:
            async with (
                aiohttp.ClientSession(timeout=timeout, headers=headers) as session,
                session.post(url, data=self._body(url, batch), allow_redirects=False) as reply,
            ):
                status = reply.status
        except aiohttp.ClientSSLError:
            return False, "its certificate is not trusted. Check it, and the system's authorities."
        except (aiohttp.ClientError, OSError, ValueError):
            return False, "it does not answer. Check [web] alarm_webhook and the network."
        if 200 <= status < 300:
            return True, None
        return status in _BAD_BODY, f"it answers HTTP {status}. Check [web] alarm_webhook."

    def _body(self, url: str, batch: list[Alarm]) -> bytes:
        site = self._runtime.site
        lines = [
            f"{'Cleared' if news.cleared else 'Alarm'} at {site.site.name}: {news.message}"
            for news in batch[:_MOST_LINES]
        ]
        if len(batch) > _MOST_LINES:
            lines.append(f"And {len(batch) - _MOST_LINES} more.")
        return encoded(
            {
                "site": site.site.name,
                "text": text_for(url, "\n".join(lines)),
                "alarms": [alarm(news, site.zone) for news in batch],
            }
        )
