// A block of 3 x 1.6 x 0.6 mm, in metres.
SetFactory("OpenCASCADE");
DefineConstant[size = 5e-5];

Box(1) = {0, -8e-4, -6e-4, 3e-3, 1.6e-3, 6e-4};
Physical Volume("steel", 1) = {1};
Physical Surface("top", 2) = {6};
Physical Surface("sides", 3) = {1:5};

MeshSize{ PointsOf{ Volume{1}; } } = size;
