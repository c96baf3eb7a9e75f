// The billing period's money so far.

import { button, h } from "../dom.js";
import { state } from "../feeds.js";
import { cash, days, metered, when } from "../format.js";
import { heading } from "../parts.js";

export const figureNames = () => ({
  bill_so_far: "Bill so far",
  bill_forecast: "Forecast",
  wear: "Battery wear",
  saving: state.status.shadow ? "Would have saved" : "Saving over uncontrolled",
  v2g_income: "V2G and event income",
});

export function money(period, leftOut = []) {
  const figures = Object.entries(figureNames()).filter(([key]) => !leftOut.includes(key)).map(([key, name]) => {
    const { amount, method } = period[key];
    const tone = key === "saving" && amount ? `.toned.${amount > 0 ? "good" : "bad"}` : "";
    return h("div", { id: key, title: method }, h("dt", name), h(`dd${tone}`, cash(amount)));
  });
  return [
    heading("This month", h("span.quiet.small", `${days(period.start, period.end)}, ${metered(period.metered_share)}`), button(".small", "How?", "methods")),
    h("dl.figures", figures),
    state.status.shadow && h("p.quiet.small", period.saving_until
      ? `What control would have saved is worked out up to ${when(period.saving_until)}.`
      : "To see what control would have saved, run “depot-gateway savings SITE”."),
  ];
}
