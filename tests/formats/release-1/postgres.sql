SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

CREATE SCHEMA release_1;

SET default_tablespace = '';

SET default_table_access_method = heap;

CREATE TABLE release_1.events (
    stream uuid NOT NULL,
    "offset" bigint NOT NULL,
    txid bigint NOT NULL,
    "time" double precision NOT NULL,
    type text NOT NULL,
    key text NOT NULL,
    op text NOT NULL,
    entity text,
    wake text,
    mark text COLLATE pg_catalog."C",
    data text
);

CREATE TABLE release_1.nodes (
    id bigint NOT NULL,
    process text NOT NULL,
    kinds text[] NOT NULL,
    expires timestamp with time zone NOT NULL
);

ALTER TABLE release_1.nodes ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME release_1.nodes_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);

CREATE TABLE release_1.receipts (
    id bigint NOT NULL,
    writer bigint NOT NULL,
    xid bigint DEFAULT ((pg_current_xact_id())::text)::bigint NOT NULL,
    "time" timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    streams uuid[]
);

CREATE TABLE release_1.snapshots (
    stream uuid NOT NULL,
    "offset" bigint NOT NULL,
    data bytea NOT NULL
);

CREATE TABLE release_1.store_format (
    version integer NOT NULL
);

CREATE TABLE release_1.streams (
    id uuid NOT NULL,
    head bigint DEFAULT 0 NOT NULL,
    base bigint DEFAULT 0 NOT NULL,
    origin bigint DEFAULT 0 NOT NULL,
    due double precision,
    owner bigint,
    token bigint DEFAULT 0 NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    kind text COLLATE pg_catalog."C"
)
WITH (fillfactor='50');

CREATE SEQUENCE release_1.txids
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;

CREATE TABLE release_1.watches (
    source uuid NOT NULL,
    watcher uuid NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C"
);

COPY release_1.events (stream, "offset", txid, "time", type, key, op, entity, wake, mark, data) FROM stdin;
bdb7bf67-00df-35cc-dd80-adcb897793c0	1	1	1893456000	entityrt:type	worker	insert	\N	\N	\N	{"state":{"turns":{"type":"agent:turn","primary_key":"number","schema":{"description":"A prompt and all that followed from it, so a tool call is never apart from its result.","properties":{"number":{"title":"Number","type":"integer"},"tokens":{"title":"Tokens","type":"integer"},"messages":{"items":{"additionalProperties":true,"type":"object"},"title":"Messages","type":"array"}},"required":["number","tokens","messages"],"title":"Turn","type":"object"}}},"args":{"additionalProperties":false,"properties":{"system_prompt":{"title":"System Prompt","type":"string"},"shared_db":{"anyOf":[{"additionalProperties":true,"type":"object"},{"type":"null"}],"default":null,"title":"Shared Db"},"model":{"anyOf":[{"type":"string"},{"type":"null"}],"default":null,"title":"Model"},"write_only":{"default":false,"title":"Write Only","type":"boolean"},"tools":{"default":[],"items":{"type":"string"},"title":"Tools","type":"array"},"memory_turns":{"default":20,"minimum":0,"title":"Memory Turns","type":"integer"},"memory_tokens":{"anyOf":[{"exclusiveMinimum":0,"type":"integer"},{"type":"null"}],"default":50000,"title":"Memory Tokens"},"max_requests":{"default":50,"exclusiveMinimum":0,"title":"Max Requests","type":"integer"},"max_tokens":{"anyOf":[{"exclusiveMinimum":0,"type":"integer"},{"type":"null"}],"default":2000000,"title":"Max Tokens"}},"required":["system_prompt"],"title":"WorkerArgs","type":"object"}}
bdb7bf67-00df-35cc-dd80-adcb897793c0	2	1	1893456000	entityrt:type	waiter	insert	\N	\N	\N	{"state":{}}
bdb7bf67-00df-35cc-dd80-adcb897793c0	3	1	1893456000	entityrt:type	stepper	insert	\N	\N	\N	{"state":{}}
bdb7bf67-00df-35cc-dd80-adcb897793c0	4	1	1893456000	entityrt:type	retrier	insert	\N	\N	\N	{"state":{}}
bdb7bf67-00df-35cc-dd80-adcb897793c0	5	1	1893456000	entityrt:type	gatherer	insert	\N	\N	\N	{"state":{}}
bdb7bf67-00df-35cc-dd80-adcb897793c0	6	1	1893456000	entityrt:type	delegator	insert	\N	\N	\N	{"state":{}}
bdb7bf67-00df-35cc-dd80-adcb897793c0	7	1	1893456000	entityrt:type	planner	insert	\N	\N	\N	{"state":{}}
bdb7bf67-00df-35cc-dd80-adcb897793c0	8	1	1893456000	entityrt:type	shop	insert	\N	\N	\N	{"state":{"fields":{"type":"flow:field","primary_key":"key","schema":null},"entries":{"type":"flow:entry","primary_key":"key","schema":null},"session":{"type":"flow:session","primary_key":"key","schema":{"$defs":{"Metadata":{"additionalProperties":false,"properties":{"title":{"anyOf":[{"type":"string"},{"type":"null"}],"default":null,"title":"Title"},"description":{"anyOf":[{"type":"string"},{"type":"null"}],"default":null,"title":"Description"},"tags":{"default":[],"items":{"type":"string"},"title":"Tags","type":"array"}},"title":"Metadata","type":"object"}},"description":"What a session is, and whose.","properties":{"key":{"default":"self","title":"Key","type":"string"},"id":{"title":"Id","type":"string"},"user_id":{"title":"User Id","type":"string"},"org_id":{"anyOf":[{"type":"string"},{"type":"null"}],"default":null,"title":"Org Id"},"tenant_id":{"anyOf":[{"type":"string"},{"type":"null"}],"default":null,"title":"Tenant Id"},"birth":{"title":"Birth","type":"string"},"created_at":{"format":"date-time","title":"Created At","type":"string"},"metadata":{"$ref":"#/$defs/Metadata","default":{"title":null,"description":null,"tags":[]}},"journal_length":{"default":0,"title":"Journal Length","type":"integer"}},"required":["id","user_id","birth","created_at"],"title":"Binding","type":"object"}},"window":{"type":"flow:window","primary_key":"key","schema":{"description":"Where the items stood between requests. Any beyond `size` belong to a turn that has not completed.","properties":{"key":{"default":"self","title":"Key","type":"string"},"turns":{"default":0,"title":"Turns","type":"integer"},"size":{"default":0,"title":"Size","type":"integer"},"first_id":{"default":1,"title":"First Id","type":"integer"},"next_id":{"default":1,"title":"Next Id","type":"integer"},"updated_at":{"anyOf":[{"format":"date-time","type":"string"},{"type":"null"}],"default":null,"title":"Updated At"}},"title":"Window","type":"object"}},"items":{"type":"flow:item","primary_key":"id","schema":{"description":"A piece of a conversation. A request's input and output are one each.","properties":{"id":{"title":"Id","type":"integer"},"request_id":{"title":"Request Id","type":"string"},"turn":{"title":"Turn","type":"integer"},"type":{"default":"message","title":"Type","type":"string"},"role":{"default":"assistant","title":"Role","type":"string"},"content":{"default":null,"title":"Content"},"created_at":{"format":"date-time","title":"Created At","type":"string"},"client":{"default":true,"title":"Client","type":"boolean"},"history":{"default":true,"title":"History","type":"boolean"}},"required":["id","request_id","turn","created_at"],"title":"Item","type":"object"}},"journal":{"type":"flow:journal","primary_key":"index","schema":{"properties":{"index":{"title":"Index","type":"integer"},"text":{"title":"Text","type":"string"},"source":{"anyOf":[{"type":"string"},{"type":"null"}],"default":null,"title":"Source"},"request_id":{"title":"Request Id","type":"string"},"created_at":{"format":"date-time","title":"Created At","type":"string"}},"required":["index","text","request_id","created_at"],"title":"JournalEntry","type":"object"}},"request_fields":{"type":"flow:request_field","primary_key":"key","schema":null},"request_entries":{"type":"flow:request_entry","primary_key":"key","schema":null},"notice":{"type":"flow:notice","primary_key":"key","schema":null},"outputs":{"type":"flow:output","primary_key":"key","schema":null}}}
8d56e062-517d-1353-f4bd-66e72ed5f9d9	1	2	1893456000	entityrt:inbox	ffc7dab29925d06132e1	insert	\N	\N	\N	{}
8d56e062-517d-1353-f4bd-66e72ed5f9d9	2	3	1893456000	entityrt:journal	ffc7dab29925d06132e1	note	/planner/p	ffc7dab29925d06132e1	\N	{"kind":"end","effects":[["upsert","","entityrt:timer","schedule:once","92336fe9a8b9"],["upsert","","entityrt:timer","schedule:every","0751a00fedf4"],["post","","entityrt:timer","fcc1b2a27d7b96addeb3","61d532f315c9"]],"began":1893456000.0}
8d56e062-517d-1353-f4bd-66e72ed5f9d9	3	3	1893456000	entityrt:timer	schedule:once	insert	/planner/p	ffc7dab29925d06132e1	\N	{"mail":{"type":"once","sender":"/planner/p","schedule":"schedule:once"},"due":1893456600.0,"recurrence":{"after":600.0}}
8d56e062-517d-1353-f4bd-66e72ed5f9d9	4	3	1893456000	entityrt:timer	schedule:every	insert	/planner/p	ffc7dab29925d06132e1	\N	{"mail":{"type":"every","sender":"/planner/p","schedule":"schedule:every"},"due":1893459000.0,"recurrence":{"every":3000.0}}
8d56e062-517d-1353-f4bd-66e72ed5f9d9	5	3	1893456000	entityrt:timer	fcc1b2a27d7b96addeb3	insert	/planner/p	ffc7dab29925d06132e1	\N	{"mail":{"payload":"fffe7d2c-fa90-42e4-b2c3-5e4cf53b521a","type":"later","sender":"/planner/p"},"due":1893456900.0}
8d56e062-517d-1353-f4bd-66e72ed5f9d9	6	3	1893456000	entityrt:woken	self	insert	/planner/p	ffc7dab29925d06132e1	\N	{}
8d56e062-517d-1353-f4bd-66e72ed5f9d9	7	3	1893456000	entityrt:inbox	ffc7dab29925d06132e1	delete	/planner/p	ffc7dab29925d06132e1	\N	\N
8d56e062-517d-1353-f4bd-66e72ed5f9d9	8	3	1893456000	entityrt:outcome	ffc7dab29925d06132e1	note	/planner/p	ffc7dab29925d06132e1	\N	{"status":"completed"}
cc48ffd4-0570-ec50-054b-8e5ccba913af	1	4	1893456000	entityrt:entity	self	insert	\N	\N	\N	{"args":{"system_prompt":"Handle refunds.","shared_db":null,"model":null,"write_only":false,"tools":["refund"],"memory_turns":20,"memory_tokens":50000,"max_requests":50,"max_tokens":2000000}}
cc48ffd4-0570-ec50-054b-8e5ccba913af	2	4	1893456000	entityrt:inbox	6576f2c65e3bea80c490	insert	\N	\N	\N	{"kind":"spawned"}
c5cb917c-1fc2-fbd3-7dfc-0d1b9a2c5ad5	1	5	1893456000	entityrt:inbox	8ad36b1c80fad2d00a6744c771af4059	insert	\N	\N	run:8ad36b1c80fad2d00a6744c771af4059	{"payload":"w","keyed":true}
cc48ffd4-0570-ec50-054b-8e5ccba913af	3	6	1893456000	entityrt:journal	6576f2c65e3bea80c490	note	/worker/till	6576f2c65e3bea80c490	\N	{"kind":"end","began":1893456000.0}
cc48ffd4-0570-ec50-054b-8e5ccba913af	4	6	1893456000	entityrt:woken	self	insert	/worker/till	6576f2c65e3bea80c490	\N	{}
cc48ffd4-0570-ec50-054b-8e5ccba913af	5	6	1893456000	entityrt:inbox	6576f2c65e3bea80c490	delete	/worker/till	6576f2c65e3bea80c490	\N	\N
cc48ffd4-0570-ec50-054b-8e5ccba913af	6	6	1893456000	entityrt:outcome	6576f2c65e3bea80c490	note	/worker/till	6576f2c65e3bea80c490	\N	{"status":"completed"}
b84dafbf-4530-bed2-41bd-3041eaef2637	1	7	1893456000	entityrt:inbox	e39c578cc392d89b52e9669550aaf8b1	insert	\N	\N	run:e39c578cc392d89b52e9669550aaf8b1	{"keyed":true}
c5cb917c-1fc2-fbd3-7dfc-0d1b9a2c5ad5	2	8	1893456000	entityrt:wake	self	insert	/waiter/w	8ad36b1c80fad2d00a6744c771af4059	\N	{"wake":"8ad36b1c80fad2d00a6744c771af4059"}
c5cb917c-1fc2-fbd3-7dfc-0d1b9a2c5ad5	3	8	1893456000	entityrt:journal	8ad36b1c80fad2d00a6744c771af4059	note	/waiter/w	8ad36b1c80fad2d00a6744c771af4059	\N	{"kind":"start","step":"/w before#0","began":1893456000.0,"time":1893456000.0}
b412cc30-1631-3e32-6a70-b49e09cdff4d	1	9	1893456000	entityrt:inbox	7dd8428b014e69999d2870e3e30595e4	insert	\N	\N	run:7dd8428b014e69999d2870e3e30595e4	{"keyed":true}
b84dafbf-4530-bed2-41bd-3041eaef2637	2	10	1893456000	entityrt:wake	self	insert	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{"wake":"e39c578cc392d89b52e9669550aaf8b1"}
2620ae35-aba8-5cdb-8a12-05de7a51fe81	5	21	1893456000	entityrt:journal	1e0235ae767fb5af3c23	note	/gatherer/g/waiter/y	1e0235ae767fb5af3c23	\N	{"kind":"result","scope":"/y before#0","looks":[{"reads":{"":4}}],"time":1893456000.0,"value":["58cf77ca-3d2f-438c-9973-cd479c374647","f81ffd76-6f27-42fb-b10c-87b52822d0ab",0.0855497706823497]}
2620ae35-aba8-5cdb-8a12-05de7a51fe81	6	21	1893456000	entityrt:woken	self	insert	/gatherer/g/waiter/y	1e0235ae767fb5af3c23	\N	{}
b84dafbf-4530-bed2-41bd-3041eaef2637	3	10	1893456000	entityrt:journal	e39c578cc392d89b52e9669550aaf8b1	note	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{"kind":"start","step":"/@response#0","effects":[["insert","","entityrt:child","/gatherer/g/waiter/x","b4b8bf78e9ad"],["post","/gatherer/g/waiter/x","entityrt:entity","self","b4b8bf78e9ad"],["post","/gatherer/g/waiter/x","entityrt:inbox","18d22e872e11c9b2354e","b67c4551e7dd"],["insert","","entityrt:child","/gatherer/g/waiter/y","b4b8bf78e9ad"],["post","/gatherer/g/waiter/y","entityrt:entity","self","b4b8bf78e9ad"],["post","/gatherer/g/waiter/y","entityrt:inbox","1e0235ae767fb5af3c23","178b3efcc455"],["upsert","","entityrt:asked:e39c578cc392d89b52e9669550aaf8b1","18d22e872e11c9b2354e","5da94252c9a9"]],"began":1893456000.0,"time":1893456000.0,"branch":"+","forked":true}
b84dafbf-4530-bed2-41bd-3041eaef2637	4	10	1893456000	entityrt:child	/gatherer/g/waiter/x	insert	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{}
b84dafbf-4530-bed2-41bd-3041eaef2637	5	10	1893456000	entityrt:child	/gatherer/g/waiter/y	insert	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{}
b84dafbf-4530-bed2-41bd-3041eaef2637	6	10	1893456000	entityrt:asked:e39c578cc392d89b52e9669550aaf8b1	18d22e872e11c9b2354e	insert	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	"/gatherer/g/waiter/x"
b84dafbf-4530-bed2-41bd-3041eaef2637	7	10	1893456000	entityrt:woken	self	insert	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	1	10	1893456000	entityrt:entity	self	insert	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	2	10	1893456000	entityrt:inbox	18d22e872e11c9b2354e	insert	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{"payload":"x","sender":"/gatherer/g","parent_run":"e39c578cc392d89b52e9669550aaf8b1"}
2620ae35-aba8-5cdb-8a12-05de7a51fe81	1	10	1893456000	entityrt:entity	self	insert	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{}
2620ae35-aba8-5cdb-8a12-05de7a51fe81	2	10	1893456000	entityrt:inbox	1e0235ae767fb5af3c23	insert	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{"payload":"y","sender":"/gatherer/g","parent_run":"e39c578cc392d89b52e9669550aaf8b1"}
cc48ffd4-0570-ec50-054b-8e5ccba913af	7	11	1893456000	entityrt:inbox	d8c3200239fd5266bbf294e0244c1df4	insert	\N	\N	run:d8c3200239fd5266bbf294e0244c1df4	{"payload":"The tea was cold.","keyed":true}
c5cb917c-1fc2-fbd3-7dfc-0d1b9a2c5ad5	4	12	1893456000	entityrt:journal	8ad36b1c80fad2d00a6744c771af4059	note	/waiter/w	8ad36b1c80fad2d00a6744c771af4059	\N	{"kind":"result","scope":"/w before#0","looks":[{"reads":{"":3}}],"time":1893456000.0,"value":["4b860b62-925a-493a-9b92-4748ea4ad20e","1513f432-133a-4caf-9681-0e638e6ba2c0",0.006598000099879209]}
c5cb917c-1fc2-fbd3-7dfc-0d1b9a2c5ad5	5	12	1893456000	entityrt:woken	self	insert	/waiter/w	8ad36b1c80fad2d00a6744c771af4059	\N	{}
b412cc30-1631-3e32-6a70-b49e09cdff4d	2	13	1893456000	entityrt:journal	7dd8428b014e69999d2870e3e30595e4	note	/delegator/d	7dd8428b014e69999d2870e3e30595e4	\N	{"kind":"end","effects":[["insert","","entityrt:child","/delegator/d/waiter/z","ea47613794ee"],["post","/delegator/d/waiter/z","entityrt:entity","self","b4b8bf78e9ad"],["post","/delegator/d/waiter/z","entityrt:inbox","4b7786e57e41240dd229","8a44521be452"],["insert","","entityrt:awaited:7dd8428b014e69999d2870e3e30595e4","4b7786e57e41240dd229","3a186e26ec02"]],"began":1893456000.0}
b412cc30-1631-3e32-6a70-b49e09cdff4d	3	13	1893456000	entityrt:child	/delegator/d/waiter/z	insert	/delegator/d	7dd8428b014e69999d2870e3e30595e4	\N	{"wakes_parent":true}
b412cc30-1631-3e32-6a70-b49e09cdff4d	4	13	1893456000	entityrt:awaited:7dd8428b014e69999d2870e3e30595e4	4b7786e57e41240dd229	insert	/delegator/d	7dd8428b014e69999d2870e3e30595e4	\N	"/delegator/d/waiter/z"
b412cc30-1631-3e32-6a70-b49e09cdff4d	5	13	1893456000	entityrt:woken	self	insert	/delegator/d	7dd8428b014e69999d2870e3e30595e4	\N	{}
b412cc30-1631-3e32-6a70-b49e09cdff4d	6	13	1893456000	entityrt:inbox	7dd8428b014e69999d2870e3e30595e4	delete	/delegator/d	7dd8428b014e69999d2870e3e30595e4	\N	\N
b412cc30-1631-3e32-6a70-b49e09cdff4d	7	13	1893456000	entityrt:run	7dd8428b014e69999d2870e3e30595e4	insert	/delegator/d	7dd8428b014e69999d2870e3e30595e4	\N	{"keyed":true,"message":"941dffce4e4308ceb33e87326003257d"}
43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f	1	13	1893456000	entityrt:entity	self	insert	/delegator/d	7dd8428b014e69999d2870e3e30595e4	\N	{}
43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f	2	13	1893456000	entityrt:inbox	4b7786e57e41240dd229	insert	/delegator/d	7dd8428b014e69999d2870e3e30595e4	\N	{"payload":"z","sender":"/delegator/d","parent_run":"7dd8428b014e69999d2870e3e30595e4"}
b84dafbf-4530-bed2-41bd-3041eaef2637	8	14	1893456000	entityrt:journal	e39c578cc392d89b52e9669550aaf8b1	note	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{"kind":"start","step":"/@response#1","effects":[["upsert","","entityrt:asked:e39c578cc392d89b52e9669550aaf8b1","1e0235ae767fb5af3c23","4473958eeaef"]],"began":1893456000.0,"time":1893456000.0,"branch":"+","forked":true}
b84dafbf-4530-bed2-41bd-3041eaef2637	9	14	1893456000	entityrt:asked:e39c578cc392d89b52e9669550aaf8b1	1e0235ae767fb5af3c23	insert	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	"/gatherer/g/waiter/y"
c5cb917c-1fc2-fbd3-7dfc-0d1b9a2c5ad5	6	15	1893456000	entityrt:journal	8ad36b1c80fad2d00a6744c771af4059	note	/waiter/w	8ad36b1c80fad2d00a6744c771af4059	\N	{"kind":"start","step":"/@wait:word#0","looks":[{"step":"/w before#0","reads":{"":5}}],"time":1893456000.0}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	3	16	1893456000	entityrt:wake	self	insert	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	{"wake":"18d22e872e11c9b2354e"}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	4	16	1893456000	entityrt:journal	18d22e872e11c9b2354e	note	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	{"kind":"start","step":"/x before#0","began":1893456000.0,"time":1893456000.0}
2620ae35-aba8-5cdb-8a12-05de7a51fe81	3	17	1893456000	entityrt:wake	self	insert	/gatherer/g/waiter/y	1e0235ae767fb5af3c23	\N	{"wake":"1e0235ae767fb5af3c23"}
2620ae35-aba8-5cdb-8a12-05de7a51fe81	4	17	1893456000	entityrt:journal	1e0235ae767fb5af3c23	note	/gatherer/g/waiter/y	1e0235ae767fb5af3c23	\N	{"kind":"start","step":"/y before#0","began":1893456000.0,"time":1893456000.0}
43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f	3	18	1893456000	entityrt:wake	self	insert	/delegator/d/waiter/z	4b7786e57e41240dd229	\N	{"wake":"4b7786e57e41240dd229"}
43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f	4	18	1893456000	entityrt:journal	4b7786e57e41240dd229	note	/delegator/d/waiter/z	4b7786e57e41240dd229	\N	{"kind":"start","step":"/z before#0","began":1893456000.0,"time":1893456000.0}
c5cb917c-1fc2-fbd3-7dfc-0d1b9a2c5ad5	7	19	1893456000	entityrt:wake	self	update	/waiter/w	8ad36b1c80fad2d00a6744c771af4059	\N	{"wake":"8ad36b1c80fad2d00a6744c771af4059","waits":[{"name":"word"}]}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	5	20	1893456000	entityrt:journal	18d22e872e11c9b2354e	note	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	{"kind":"result","scope":"/x before#0","looks":[{"reads":{"":4}}],"time":1893456000.0,"value":["7724999f-4f75-4030-83b3-fb8efc77ee69","96d28862-5b6d-4708-bf1d-9553f9b715d4",0.5522980586519645]}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	6	20	1893456000	entityrt:woken	self	insert	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	{}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	7	22	1893456000	entityrt:journal	18d22e872e11c9b2354e	note	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	{"kind":"start","step":"/@wait:word#0","looks":[{"step":"/x before#0","reads":{"":6}}],"time":1893456000.0}
2620ae35-aba8-5cdb-8a12-05de7a51fe81	7	23	1893456000	entityrt:journal	1e0235ae767fb5af3c23	note	/gatherer/g/waiter/y	1e0235ae767fb5af3c23	\N	{"kind":"start","step":"/@wait:word#0","looks":[{"step":"/y before#0","reads":{"":6}}],"time":1893456000.0}
43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f	5	24	1893456000	entityrt:journal	4b7786e57e41240dd229	note	/delegator/d/waiter/z	4b7786e57e41240dd229	\N	{"kind":"result","scope":"/z before#0","looks":[{"reads":{"":4}}],"time":1893456000.0,"value":["a4c59d34-7a0d-406a-b6e1-883e763381dc","c645cd15-7a5a-4c1b-960a-e8bfd268cf2a",0.268510193481057]}
43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f	6	24	1893456000	entityrt:woken	self	insert	/delegator/d/waiter/z	4b7786e57e41240dd229	\N	{}
b84dafbf-4530-bed2-41bd-3041eaef2637	10	25	1893456000	entityrt:wake	self	update	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{"wake":"e39c578cc392d89b52e9669550aaf8b1","waits":[{"child_run":"18d22e872e11c9b2354e"},{"child_run":"1e0235ae767fb5af3c23"}]}
43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f	7	26	1893456000	entityrt:journal	4b7786e57e41240dd229	note	/delegator/d/waiter/z	4b7786e57e41240dd229	\N	{"kind":"start","step":"/@wait:word#0","looks":[{"step":"/z before#0","reads":{"":6}}],"time":1893456000.0}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	8	27	1893456000	entityrt:wake	self	update	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	{"wake":"18d22e872e11c9b2354e","waits":[{"name":"word"}]}
2620ae35-aba8-5cdb-8a12-05de7a51fe81	8	28	1893456000	entityrt:wake	self	update	/gatherer/g/waiter/y	1e0235ae767fb5af3c23	\N	{"wake":"1e0235ae767fb5af3c23","waits":[{"name":"word"}]}
43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f	8	29	1893456000	entityrt:wake	self	update	/delegator/d/waiter/z	4b7786e57e41240dd229	\N	{"wake":"4b7786e57e41240dd229","waits":[{"name":"word"}]}
38a05034-59be-42b2-b2f5-f3331e9f6906	7	60	1893456000	entityrt:journal	1914b82aa6a854d72abf6e3f953a85b4	note	/shop/s	1914b82aa6a854d72abf6e3f953a85b4	\N	{"kind":"start","scope":"/order#0","step":"/order#0/reserve#0","looks":[{"reads":{"db:flows:sessions@shop:u":2,"":6}}],"time":1893456000.0}
38a05034-59be-42b2-b2f5-f3331e9f6906	8	61	1893456000	entityrt:journal	1914b82aa6a854d72abf6e3f953a85b4	note	/shop/s	1914b82aa6a854d72abf6e3f953a85b4	\N	{"kind":"result","scope":"/order#0/reserve#0","looks":[{"reads":{"db:flows:sessions@shop:u":2,"":6}}],"time":1893456000.0,"value":[["d129e5b9-9770-4c80-86ad-116e961733db","81145ecc-4a6e-4694-ac04-773f69430879",0.7835967990836552]]}
38a05034-59be-42b2-b2f5-f3331e9f6906	9	62	1893456000	entityrt:journal	1914b82aa6a854d72abf6e3f953a85b4	note	/shop/s	1914b82aa6a854d72abf6e3f953a85b4	\N	{"kind":"start","scope":"/order#0","step":"/order#0/charge#0","looks":[{"step":"/order#0/reserve#0","reads":{"":8}}],"time":1893456000.0}
38a05034-59be-42b2-b2f5-f3331e9f6906	10	63	1893456000	entityrt:journal	1914b82aa6a854d72abf6e3f953a85b4	note	/shop/s	1914b82aa6a854d72abf6e3f953a85b4	\N	{"kind":"emit","scope":"/order#0/charge#0","attempt":1}
38a05034-59be-42b2-b2f5-f3331e9f6906	11	64	1893456000	progress	/order#0/charge#0:1:0	emit	/shop/s	1914b82aa6a854d72abf6e3f953a85b4	\N	"flow charge"
cc48ffd4-0570-ec50-054b-8e5ccba913af	8	30	1893456000	entityrt:wake	self	insert	/worker/till	d8c3200239fd5266bbf294e0244c1df4	\N	{"wake":"d8c3200239fd5266bbf294e0244c1df4"}
cc48ffd4-0570-ec50-054b-8e5ccba913af	9	30	1893456000	entityrt:journal	d8c3200239fd5266bbf294e0244c1df4	note	/worker/till	d8c3200239fd5266bbf294e0244c1df4	\N	{"kind":"start","step":"/model#0","began":1893456000.0,"time":1893456000.0,"branch":"+","forked":true}
cc48ffd4-0570-ec50-054b-8e5ccba913af	10	31	1893456000	entityrt:journal	d8c3200239fd5266bbf294e0244c1df4	note	/worker/till	d8c3200239fd5266bbf294e0244c1df4	\N	{"kind":"emit","scope":"/model#0","attempt":1}
cc48ffd4-0570-ec50-054b-8e5ccba913af	11	32	1893456000	agent:tool_call	/model#0:1:0	emit	/worker/till	d8c3200239fd5266bbf294e0244c1df4	\N	{"id":"call_f72fb242","tool":"refund","args":{"amount":5}}
cc48ffd4-0570-ec50-054b-8e5ccba913af	12	33	1893456000	agent:usage	/model#0:1:1	emit	/worker/till	d8c3200239fd5266bbf294e0244c1df4	\N	{"model":"scripted","input_tokens":50,"output_tokens":3}
cc48ffd4-0570-ec50-054b-8e5ccba913af	13	34	1893456000	entityrt:journal	d8c3200239fd5266bbf294e0244c1df4	note	/worker/till	d8c3200239fd5266bbf294e0244c1df4	\N	{"kind":"result","scope":"/model#0","looks":[{"reads":{"":9}}],"time":1893456000.0,"value":{"parts":[{"tool_name":"refund","args":"{\\"amount\\":5}","tool_call_id":"call_f72fb242","tool_kind":null,"ui_visibility":null,"id":null,"provider_name":null,"provider_details":null,"part_kind":"tool-call"}],"usage":{"input_tokens":50,"cache_write_tokens":0,"cache_write_1h_tokens":0,"cache_read_tokens":0,"output_tokens":3,"output_reasoning_tokens":0,"input_audio_tokens":0,"cache_audio_read_tokens":0,"output_audio_tokens":0,"audio_seconds":0.0,"details":{},"cost":null},"model_name":"scripted","model_id":null,"timestamp":"2026-12-24T17:31:33.511012Z","request_timestamp":"2026-12-24T17:31:33.504294Z","duration":"PT0.007581S","kind":"response","provider_name":null,"provider_url":null,"pricing_provider":null,"canonical_system":null,"provider_details":null,"provider_response_id":null,"finish_reason":null,"run_id":null,"conversation_id":null,"metadata":null,"workspace_ref":null,"history_digest":null,"failed_attempts":null,"state":"complete"}}
cc48ffd4-0570-ec50-054b-8e5ccba913af	14	35	1893456000	entityrt:journal	d8c3200239fd5266bbf294e0244c1df4	note	/worker/till	d8c3200239fd5266bbf294e0244c1df4	\N	{"kind":"emit","attempt":1}
cc48ffd4-0570-ec50-054b-8e5ccba913af	15	36	1893456000	agent:question	:1:0	emit	/worker/till	d8c3200239fd5266bbf294e0244c1df4	\N	{"name":"approve:refund:call_f72fb242","tool":"refund","args":{"amount":5}}
cc48ffd4-0570-ec50-054b-8e5ccba913af	16	37	1893456000	entityrt:journal	d8c3200239fd5266bbf294e0244c1df4	note	/worker/till	d8c3200239fd5266bbf294e0244c1df4	\N	{"kind":"start","step":"/@wait:approve:refund:call_f72fb242#0","looks":[{"step":"/model#0","reads":{"":13}}],"time":1893456000.0,"branch":"+","forked":true}
cc48ffd4-0570-ec50-054b-8e5ccba913af	17	38	1893456000	entityrt:wake	self	update	/worker/till	d8c3200239fd5266bbf294e0244c1df4	\N	{"wake":"d8c3200239fd5266bbf294e0244c1df4","waits":[{"name":"approve:refund:call_f72fb242"}]}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	9	39	1893456000	entityrt:answer	a4478d2dd5a5f7ffef92	insert	\N	\N	\N	{"name":"word","value":"early"}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	10	40	1893456000	entityrt:journal	18d22e872e11c9b2354e	note	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	{"kind":"result","scope":"/@wait:word#0","time":1893456000.0,"value":"early"}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	11	40	1893456000	entityrt:answer	a4478d2dd5a5f7ffef92	delete	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	\N
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	12	40	1893456000	entityrt:wake	self	update	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	{"wake":"18d22e872e11c9b2354e"}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	13	41	1893456000	entityrt:journal	18d22e872e11c9b2354e	note	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	{"kind":"start","step":"/x after#0","looks":[{"reads":{"":9}},{"step":"/@wait:word#0","reads":{"":12}}],"time":1893456000.0}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	14	42	1893456000	entityrt:journal	18d22e872e11c9b2354e	note	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	{"kind":"result","scope":"/x after#0","looks":[{"reads":{"":12}}],"time":1893456000.0,"value":["418852e6-b22b-4eec-902e-6e411731811e","3e1c7664-2519-4556-87e3-4cdfe8c4c8b7",0.5753602326259608]}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	15	43	1893456000	entityrt:journal	18d22e872e11c9b2354e	note	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	{"kind":"end","looks":[{"step":"/x after#0","reads":{"":14}}]}
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	16	43	1893456000	entityrt:inbox	18d22e872e11c9b2354e	delete	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	\N
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	17	43	1893456000	entityrt:wake	self	delete	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	\N
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	18	43	1893456000	entityrt:outcome	18d22e872e11c9b2354e	note	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	{"status":"completed","response":[["c912baa9-0226-4453-8b54-4e0531bea938","b0a8d22d-30f2-492f-a831-6459b04208b8",0.5767004977324521],["7724999f-4f75-4030-83b3-fb8efc77ee69","96d28862-5b6d-4708-bf1d-9553f9b715d4",0.5522980586519645],"early",["ea7ef5d2-99ca-4bf6-8e4e-a238d6990a97","b0a8d22d-30f2-492f-a831-6459b04208b8",0.09072722455884363],["418852e6-b22b-4eec-902e-6e411731811e","3e1c7664-2519-4556-87e3-4cdfe8c4c8b7",0.5753602326259608]]}
b84dafbf-4530-bed2-41bd-3041eaef2637	11	43	1893456000	entityrt:inbox	18d22e872e11c9b2354e	insert	/gatherer/g/waiter/x	18d22e872e11c9b2354e	\N	{"kind":"child","sender":"/gatherer/g/waiter/x","parent_run":"e39c578cc392d89b52e9669550aaf8b1","outcome":{"status":"completed","response":[["c912baa9-0226-4453-8b54-4e0531bea938","b0a8d22d-30f2-492f-a831-6459b04208b8",0.5767004977324521],["7724999f-4f75-4030-83b3-fb8efc77ee69","96d28862-5b6d-4708-bf1d-9553f9b715d4",0.5522980586519645],"early",["ea7ef5d2-99ca-4bf6-8e4e-a238d6990a97","b0a8d22d-30f2-492f-a831-6459b04208b8",0.09072722455884363],["418852e6-b22b-4eec-902e-6e411731811e","3e1c7664-2519-4556-87e3-4cdfe8c4c8b7",0.5753602326259608]]}}
b84dafbf-4530-bed2-41bd-3041eaef2637	12	44	1893456000	entityrt:journal	e39c578cc392d89b52e9669550aaf8b1	note	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{"kind":"result","scope":"/@response#0","time":1893456000.0,"value":{"status":"completed","response":[["c912baa9-0226-4453-8b54-4e0531bea938","b0a8d22d-30f2-492f-a831-6459b04208b8",0.5767004977324521],["7724999f-4f75-4030-83b3-fb8efc77ee69","96d28862-5b6d-4708-bf1d-9553f9b715d4",0.5522980586519645],"early",["ea7ef5d2-99ca-4bf6-8e4e-a238d6990a97","b0a8d22d-30f2-492f-a831-6459b04208b8",0.09072722455884363],["418852e6-b22b-4eec-902e-6e411731811e","3e1c7664-2519-4556-87e3-4cdfe8c4c8b7",0.5753602326259608]]}}
b84dafbf-4530-bed2-41bd-3041eaef2637	13	44	1893456000	entityrt:inbox	18d22e872e11c9b2354e	delete	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	\N
b84dafbf-4530-bed2-41bd-3041eaef2637	14	44	1893456000	entityrt:asked:e39c578cc392d89b52e9669550aaf8b1	18d22e872e11c9b2354e	delete	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	\N
b84dafbf-4530-bed2-41bd-3041eaef2637	15	44	1893456000	entityrt:wake	self	update	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{"wake":"e39c578cc392d89b52e9669550aaf8b1"}
b84dafbf-4530-bed2-41bd-3041eaef2637	16	45	1893456000	entityrt:wake	self	update	/gatherer/g	e39c578cc392d89b52e9669550aaf8b1	\N	{"wake":"e39c578cc392d89b52e9669550aaf8b1","waits":[{"child_run":"1e0235ae767fb5af3c23"}]}
8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1	1	46	1893456000	entityrt:inbox	9861e79e41750dabf3c66115561db9e1	insert	\N	\N	run:9861e79e41750dabf3c66115561db9e1	{"keyed":true}
8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1	2	47	1893456000	entityrt:wake	self	insert	/retrier/r	9861e79e41750dabf3c66115561db9e1	\N	{"wake":"9861e79e41750dabf3c66115561db9e1"}
8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1	3	47	1893456000	entityrt:journal	9861e79e41750dabf3c66115561db9e1	note	/retrier/r	9861e79e41750dabf3c66115561db9e1	\N	{"kind":"start","step":"/retrier before#0","began":1893456000.0,"time":1893456000.0}
8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1	4	48	1893456000	entityrt:journal	9861e79e41750dabf3c66115561db9e1	note	/retrier/r	9861e79e41750dabf3c66115561db9e1	\N	{"kind":"result","scope":"/retrier before#0","looks":[{"reads":{"":3}}],"time":1893456000.0,"value":["5851f24f-c614-41dc-aef9-e97d81adb910","7e3750c6-5ff2-4e62-abd7-e8be6bb3be43",0.49975064826245463]}
8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1	5	48	1893456000	entityrt:woken	self	insert	/retrier/r	9861e79e41750dabf3c66115561db9e1	\N	{}
8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1	6	49	1893456000	entityrt:journal	9861e79e41750dabf3c66115561db9e1	note	/retrier/r	9861e79e41750dabf3c66115561db9e1	\N	{"kind":"start","step":"/charge#0","looks":[{"step":"/retrier before#0","reads":{"":5}}],"time":1893456000.0}
8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1	7	50	1893456000	entityrt:journal	9861e79e41750dabf3c66115561db9e1	note	/retrier/r	9861e79e41750dabf3c66115561db9e1	\N	{"kind":"result","scope":"/charge#0","looks":[{"reads":{"":5}}],"time":1893456000.0,"attempt":1,"error":{"type":"ConnectionError","message":"not yet","traceback":"Traceback (most recent call last):\\nConnectionError: not yet\\n","fatal":false}}
8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1	8	51	1893456000	entityrt:journal	9861e79e41750dabf3c66115561db9e1	note	/retrier/r	9861e79e41750dabf3c66115561db9e1	\N	{"kind":"failure","looks":[{"step":"/charge#0","reads":{"":7}}],"attempt":1,"error":{"type":"StepFailed","message":"Step 'charge' failed: ConnectionError: not yet","traceback":"Traceback (most recent call last):\\nConnectionError: not yet\\n\\nThe step's failure then reached its caller:\\n\\nTraceback (most recent call last):\\nentityrt.errors.StepFailed: Step 'charge' failed: ConnectionError: not yet\\n","fatal":false},"forget":["/charge#0"]}
8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1	9	51	1893456000	entityrt:wake	self	update	/retrier/r	9861e79e41750dabf3c66115561db9e1	\N	{"wake":"9861e79e41750dabf3c66115561db9e1","failed_at":1893456000.0,"retry_at":1893456060.0}
fa39fbac-e00f-eff3-5ee2-512832e1bd44	1	52	1893456000	entityrt:inbox	2eaf7608726e80bb188073572ff88ebe	insert	\N	\N	run:2eaf7608726e80bb188073572ff88ebe	{"keyed":true}
fa39fbac-e00f-eff3-5ee2-512832e1bd44	2	53	1893456000	entityrt:wake	self	insert	/stepper/s	2eaf7608726e80bb188073572ff88ebe	\N	{"wake":"2eaf7608726e80bb188073572ff88ebe"}
fa39fbac-e00f-eff3-5ee2-512832e1bd44	3	53	1893456000	entityrt:journal	2eaf7608726e80bb188073572ff88ebe	note	/stepper/s	2eaf7608726e80bb188073572ff88ebe	\N	{"kind":"start","step":"/stepper before#0","began":1893456000.0,"time":1893456000.0}
fa39fbac-e00f-eff3-5ee2-512832e1bd44	4	54	1893456000	entityrt:journal	2eaf7608726e80bb188073572ff88ebe	note	/stepper/s	2eaf7608726e80bb188073572ff88ebe	\N	{"kind":"result","scope":"/stepper before#0","looks":[{"reads":{"":3}}],"time":1893456000.0,"value":["ad66e732-dd58-4322-a1b1-449bd32d96d5","4c535482-4324-474f-9705-dd5a86029f91",0.6325652701442391]}
fa39fbac-e00f-eff3-5ee2-512832e1bd44	5	54	1893456000	entityrt:woken	self	insert	/stepper/s	2eaf7608726e80bb188073572ff88ebe	\N	{}
fa39fbac-e00f-eff3-5ee2-512832e1bd44	6	55	1893456000	entityrt:journal	2eaf7608726e80bb188073572ff88ebe	note	/stepper/s	2eaf7608726e80bb188073572ff88ebe	\N	{"kind":"start","step":"/charge#0","looks":[{"step":"/stepper before#0","reads":{"":5}}],"time":1893456000.0}
fa39fbac-e00f-eff3-5ee2-512832e1bd44	7	56	1893456000	entityrt:journal	2eaf7608726e80bb188073572ff88ebe	note	/stepper/s	2eaf7608726e80bb188073572ff88ebe	\N	{"kind":"emit","scope":"/charge#0","attempt":1}
fa39fbac-e00f-eff3-5ee2-512832e1bd44	8	57	1893456000	progress	/charge#0:1:0	emit	/stepper/s	2eaf7608726e80bb188073572ff88ebe	\N	"stepper"
38a05034-59be-42b2-b2f5-f3331e9f6906	1	58	1893456000	entityrt:inbox	1914b82aa6a854d72abf6e3f953a85b4	insert	\N	\N	run:1914b82aa6a854d72abf6e3f953a85b4	{"payload":{"input":[],"user_id":"u","org_id":null},"type":"order","keyed":true}
38a05034-59be-42b2-b2f5-f3331e9f6906	2	59	1893456000	entityrt:wake	self	insert	/shop/s	1914b82aa6a854d72abf6e3f953a85b4	\N	{"wake":"1914b82aa6a854d72abf6e3f953a85b4"}
38a05034-59be-42b2-b2f5-f3331e9f6906	3	59	1893456000	entityrt:journal	1914b82aa6a854d72abf6e3f953a85b4	note	/shop/s	1914b82aa6a854d72abf6e3f953a85b4	\N	{"kind":"start","step":"/order#0","looks":[{"reads":{"db:flows:sessions@shop:u":0}}],"effects":[["insert","","flow:session","self","99c1ba43cbc0"],["insert","db:flows:sessions@shop:u","entityrt:db","self","06615875c90f"],["upsert","db:flows:sessions@shop:u","flow:listed","s","31a2d6daf0b7"],["insert","","flow:item","1","8e0c133bbcd4"]],"began":1893456000.0,"time":1893456000.0}
38a05034-59be-42b2-b2f5-f3331e9f6906	4	59	1893456000	flow:session	self	insert	/shop/s	1914b82aa6a854d72abf6e3f953a85b4	\N	{"key":"self","id":"s","user_id":"u","org_id":null,"tenant_id":null,"birth":"1914b82aa6a854d72abf6e3f953a85b4","created_at":"2030-01-01T00:00:00Z","metadata":{"title":null,"description":null,"tags":[]},"journal_length":0}
38a05034-59be-42b2-b2f5-f3331e9f6906	5	59	1893456000	flow:item	1	insert	/shop/s	1914b82aa6a854d72abf6e3f953a85b4	\N	{"id":1,"request_id":"1914b82aa6a854d72abf6e3f953a85b4","turn":1,"type":"message","role":"user","content":[],"created_at":"2030-01-01T00:00:00Z","client":true,"history":true}
38a05034-59be-42b2-b2f5-f3331e9f6906	6	59	1893456000	entityrt:woken	self	insert	/shop/s	1914b82aa6a854d72abf6e3f953a85b4	\N	{}
250e26ad-2fd3-9048-5972-17142c8eae90	1	59	1893456000	entityrt:db	self	insert	/shop/s	1914b82aa6a854d72abf6e3f953a85b4	\N	{"schema":{"sessions":{"type":"flow:listed","primary_key":"key","schema":null}}}
250e26ad-2fd3-9048-5972-17142c8eae90	2	59	1893456000	flow:listed	s	insert	/shop/s	1914b82aa6a854d72abf6e3f953a85b4	\N	{"key":"s"}
\.

COPY release_1.nodes (id, process, kinds, expires) FROM stdin;
\.

COPY release_1.receipts (id, writer, xid, "time", streams) FROM stdin;
725841748731235867	7685932548484714021	725	2026-12-24 17:31:32.14375+00	{bdb7bf67-00df-35cc-dd80-adcb897793c0}
8500188247912709810	7685932548484714021	727	2026-12-24 17:31:32.152482+00	{}
3359498694861014183	7685932548484714021	729	2026-12-24 17:31:32.183136+00	{}
3866667710171882944	7685932548484714021	731	2026-12-24 17:31:32.249701+00	{8d56e062-517d-1353-f4bd-66e72ed5f9d9}
6073672432991905139	7685932548484714021	733	2026-12-24 17:31:32.276839+00	{8d56e062-517d-1353-f4bd-66e72ed5f9d9}
6914743776833491929	7685932548484714021	735	2026-12-24 17:31:32.2855+00	{cc48ffd4-0570-ec50-054b-8e5ccba913af}
5830749007104193034	7685932548484714021	737	2026-12-24 17:31:32.290797+00	{c5cb917c-1fc2-fbd3-7dfc-0d1b9a2c5ad5}
7318948960882124007	7685932548484714021	739	2026-12-24 17:31:32.297052+00	{b84dafbf-4530-bed2-41bd-3041eaef2637,cc48ffd4-0570-ec50-054b-8e5ccba913af}
3690343864380991370	7685932548484714021	741	2026-12-24 17:31:32.306987+00	{b412cc30-1631-3e32-6a70-b49e09cdff4d,c5cb917c-1fc2-fbd3-7dfc-0d1b9a2c5ad5}
8748539518882022744	7685932548484714021	743	2026-12-24 17:31:32.324168+00	{2620ae35-aba8-5cdb-8a12-05de7a51fe81,b84dafbf-4530-bed2-41bd-3041eaef2637,c5cb917c-1fc2-fbd3-7dfc-0d1b9a2c5ad5,cc48ffd4-0570-ec50-054b-8e5ccba913af,e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7}
8751195718101069793	7685932548484714021	745	2026-12-24 17:31:32.374544+00	{43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f,b412cc30-1631-3e32-6a70-b49e09cdff4d,b84dafbf-4530-bed2-41bd-3041eaef2637,c5cb917c-1fc2-fbd3-7dfc-0d1b9a2c5ad5}
3347462464900816375	7685932548484714021	748	2026-12-24 17:31:32.411452+00	{2620ae35-aba8-5cdb-8a12-05de7a51fe81,e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7}
4318934018032596781	7685932548484714021	747	2026-12-24 17:31:32.422361+00	{}
6783249863109065831	7685932548484714021	751	2026-12-24 17:31:32.445129+00	{2620ae35-aba8-5cdb-8a12-05de7a51fe81,43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f,c5cb917c-1fc2-fbd3-7dfc-0d1b9a2c5ad5,e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7}
8816377277789714540	7685932548484714021	753	2026-12-24 17:31:32.532882+00	{2620ae35-aba8-5cdb-8a12-05de7a51fe81,43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f,e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7}
155834095333494133	7685932548484714021	755	2026-12-24 17:31:32.599309+00	{}
8847908454012706969	7685932548484714021	756	2026-12-24 17:31:32.634444+00	{43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f,b84dafbf-4530-bed2-41bd-3041eaef2637}
6423395358666777857	7685932548484714021	759	2026-12-24 17:31:32.668968+00	{2620ae35-aba8-5cdb-8a12-05de7a51fe81,e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7}
533184565678911838	7685932548484714021	761	2026-12-24 17:31:32.730235+00	{43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f}
5492955277773447534	7685932548484714021	763	2026-12-24 17:31:32.765713+00	{}
7811841054278897497	7685932548484714021	765	2026-12-24 17:31:32.893322+00	{}
678409781714278212	7685932548484714021	767	2026-12-24 17:31:33.399598+00	{}
988996225014284176	7685932548484714021	769	2026-12-24 17:31:33.495186+00	{cc48ffd4-0570-ec50-054b-8e5ccba913af}
5116582742657464764	7685932548484714021	771	2026-12-24 17:31:33.516498+00	{cc48ffd4-0570-ec50-054b-8e5ccba913af}
3028537915324974700	7685932548484714021	773	2026-12-24 17:31:33.537037+00	{cc48ffd4-0570-ec50-054b-8e5ccba913af}
2892984555993428656	7685932548484714021	775	2026-12-24 17:31:33.578968+00	{cc48ffd4-0570-ec50-054b-8e5ccba913af}
1612678679761530660	7685932548484714021	777	2026-12-24 17:31:33.587649+00	{}
3264420309411857827	7685932548484714021	779	2026-12-24 17:31:33.601959+00	{e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7}
2694489660807832021	7685932548484714021	781	2026-12-24 17:31:33.628518+00	{e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7}
6973429539857470503	7685932548484714021	783	2026-12-24 17:31:33.642538+00	{e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7}
7249918193694242608	7685932548484714021	785	2026-12-24 17:31:33.657953+00	{b84dafbf-4530-bed2-41bd-3041eaef2637,e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7}
7413048271252555241	7685932548484714021	787	2026-12-24 17:31:33.674171+00	{b84dafbf-4530-bed2-41bd-3041eaef2637}
2401402563435747398	7685932548484714021	789	2026-12-24 17:31:33.714028+00	{b84dafbf-4530-bed2-41bd-3041eaef2637}
5356689299181254569	7685932548484714021	791	2026-12-24 17:31:33.726887+00	{}
7793069930633110384	7685932548484714021	793	2026-12-24 17:31:33.740677+00	{8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1}
1612364644949239629	7685932548484714021	795	2026-12-24 17:31:33.752839+00	{8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1}
4267644068226659130	7685932548484714021	797	2026-12-24 17:31:33.774529+00	{8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1}
8244456341630719708	7685932548484714021	799	2026-12-24 17:31:33.789502+00	{8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1}
2036968081942229441	7685932548484714021	801	2026-12-24 17:31:33.927645+00	{8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1}
3740346919553445871	7685932548484714021	803	2026-12-24 17:31:33.936934+00	{fa39fbac-e00f-eff3-5ee2-512832e1bd44}
2025309655061354326	7685932548484714021	805	2026-12-24 17:31:33.951447+00	{fa39fbac-e00f-eff3-5ee2-512832e1bd44}
4504790457321820043	7685932548484714021	807	2026-12-24 17:31:33.966238+00	{fa39fbac-e00f-eff3-5ee2-512832e1bd44}
7169228977814670199	7685932548484714021	809	2026-12-24 17:31:33.977169+00	{fa39fbac-e00f-eff3-5ee2-512832e1bd44}
7157863539124455373	7685932548484714021	811	2026-12-24 17:31:34.006558+00	{38a05034-59be-42b2-b2f5-f3331e9f6906}
4315864298190324249	7685932548484714021	813	2026-12-24 17:31:34.022668+00	{250e26ad-2fd3-9048-5972-17142c8eae90,38a05034-59be-42b2-b2f5-f3331e9f6906}
4505136994105782996	7685932548484714021	815	2026-12-24 17:31:34.038942+00	{}
5738878992623411476	7685932548484714021	816	2026-12-24 17:31:34.045673+00	{38a05034-59be-42b2-b2f5-f3331e9f6906}
8369448918910651317	7685932548484714021	819	2026-12-24 17:31:34.064842+00	{38a05034-59be-42b2-b2f5-f3331e9f6906}
2770163272761506911	7685932548484714021	821	2026-12-24 17:31:34.089996+00	{}
6237817819330836505	7685932548484714021	823	2026-12-24 17:31:34.104528+00	{}
\.

COPY release_1.snapshots (stream, "offset", data) FROM stdin;
\.

COPY release_1.store_format (version) FROM stdin;
1
\.

COPY release_1.streams (id, head, base, origin, due, owner, token, name, kind) FROM stdin;
bdb7bf67-00df-35cc-dd80-adcb897793c0	8	0	0	\N	\N	0	entityrt:types	\N
250e26ad-2fd3-9048-5972-17142c8eae90	2	0	0	\N	\N	0	db:flows:sessions@shop:u	\N
2620ae35-aba8-5cdb-8a12-05de7a51fe81	8	0	0	\N	\N	2	/gatherer/g/waiter/y	waiter
38a05034-59be-42b2-b2f5-f3331e9f6906	11	0	0	-98106544000	\N	2	/shop/s	shop
43a64f1d-c837-f03b-7b9e-bc2ca81d2c3f	8	0	0	\N	\N	2	/delegator/d/waiter/z	waiter
8d0ed20d-9ad4-40ba-1482-ea5271e9e9b1	9	0	0	-98106544000	\N	2	/retrier/r	retrier
8d56e062-517d-1353-f4bd-66e72ed5f9d9	8	0	0	1893456600	\N	2	/planner/p	planner
b412cc30-1631-3e32-6a70-b49e09cdff4d	7	0	0	\N	\N	2	/delegator/d	delegator
b84dafbf-4530-bed2-41bd-3041eaef2637	16	0	0	\N	\N	2	/gatherer/g	gatherer
c5cb917c-1fc2-fbd3-7dfc-0d1b9a2c5ad5	7	0	0	\N	\N	2	/waiter/w	waiter
cc48ffd4-0570-ec50-054b-8e5ccba913af	17	0	0	\N	\N	2	/worker/till	worker
e82759b9-5d63-8b20-0b5a-ddc7f4ac7ea7	18	0	0	\N	\N	2	/gatherer/g/waiter/x	waiter
fa39fbac-e00f-eff3-5ee2-512832e1bd44	8	0	0	-98106544000	\N	2	/stepper/s	stepper
\.

COPY release_1.watches (source, watcher, name) FROM stdin;
\.

SELECT pg_catalog.setval('release_1.nodes_id_seq', 1, true);

SELECT pg_catalog.setval('release_1.txids', 64, true);

ALTER TABLE ONLY release_1.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (stream, "offset");

ALTER TABLE ONLY release_1.nodes
    ADD CONSTRAINT nodes_pkey PRIMARY KEY (id);

ALTER TABLE ONLY release_1.snapshots
    ADD CONSTRAINT snapshots_pkey PRIMARY KEY (stream, "offset");

ALTER TABLE ONLY release_1.streams
    ADD CONSTRAINT streams_pkey PRIMARY KEY (id);

ALTER TABLE ONLY release_1.watches
    ADD CONSTRAINT watches_pkey PRIMARY KEY (source, watcher);

CREATE INDEX events_by_mark ON release_1.events USING btree ("left"(mark, 256), uuid_send(stream)) WHERE (mark IS NOT NULL);

CREATE INDEX receipts_by_time ON release_1.receipts USING btree ("time");

CREATE INDEX receipts_by_xid ON release_1.receipts USING btree (xid);

CREATE INDEX streams_by_due ON release_1.streams USING btree ("left"(kind, 256), due) WHERE (due IS NOT NULL);

CREATE INDEX streams_by_name ON release_1.streams USING btree ("left"(name, 256));

CREATE INDEX streams_by_owner ON release_1.streams USING btree (owner) WHERE (owner IS NOT NULL);

CREATE INDEX watches_by_watcher ON release_1.watches USING btree (watcher);

