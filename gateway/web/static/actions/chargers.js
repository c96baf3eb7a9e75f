// Commands to a charger.

import { field, propose } from "../dialog.js";

const command = (body) => ({ path: "charger-commands", body });

export const chargers = {
  startSession: ({ connector }) =>
    propose(`Start a session at ${connector}?`, field("Vehicle or id tag", "vehicle", { required: true }), "Start",
      ({ vehicle }) => command({ command: "start", connector, vehicle: vehicle.trim() })),
  // The session's id goes along, so the gateway refuses if another vehicle has plugged in since.
  endSession: ({ connector, session, vehicle }) =>
    propose(`End ${vehicle ? `${vehicle}'s` : "the"} session at ${connector}?`, null, "End", () => command({ command: "end", connector, session })),
  reset: ({ connector }) => propose(`Reset ${connector}?`, null, "Reset", () => command({ command: "reset", connector }), ".danger"),
};
