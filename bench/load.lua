-- Arguments: a file of tab-separated headers to take turns with, the expected body size, the path, and the size to POST.
-- A # in the path becomes a number that never repeats.
local threads, requests, path, size, turn = {}, {}, nil, nil, 0
wrong = 0

function setup(thread) table.insert(threads, thread) end

function init(args)
  size, path = tonumber(args[2]), args[3]
  local body = string.rep("x", tonumber(args[4]))
  for line in io.lines(args[1]) do
    local head = string.format("%s %s HTTP/1.1\r\nHost: %s\r\n%s\r\n", #body > 0 and "POST" or "GET", path,
      wrk.headers["Host"], (line:gsub("\t", "\r\n")))
    if #body > 0 then head = head .. "Content-Type: application/json\r\nContent-Length: " .. #body .. "\r\n" end
    table.insert(requests, head .. "\r\n" .. body)
  end
end

function request()
  turn = turn + 1
  local text = requests[turn % #requests + 1]
  if path:find("#", 1, true) then text = text:gsub("#", turn, 1) end
  return text
end

function response(status, headers, body)
  if status ~= 200 or #body ~= size then wrong = wrong + 1 end
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format('{"rate": %f, "p50": %f, "p99": %f, "wrong": %d}\n',
    summary.requests / summary.duration * 1e6, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3,
    threads[1]:get("wrong") + errors.connect + errors.read + errors.write + errors.timeout))
end
